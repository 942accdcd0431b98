"""What a run writes, and the folder that holds it."""
