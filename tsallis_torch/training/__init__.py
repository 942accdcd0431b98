"""The training program's parts. Lightning drives the loop; the mathematics is in `learning`."""
