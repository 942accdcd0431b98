"""From transitions to a network, and from an environment to an MPC."""
