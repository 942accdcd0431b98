"""What a strategy brings, in simulated futures and in the past."""
