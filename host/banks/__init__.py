"""Loading a bank of parameters into a board."""
