"""Loading a bank of parameters into a board, whichever release built its bitstream."""
