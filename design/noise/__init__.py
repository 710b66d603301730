"""What the output does with the loop open, and what a loop leaves of that."""
