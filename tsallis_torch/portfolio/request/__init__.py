"""What the investor asks for: the goal, and the limits on holdings."""
