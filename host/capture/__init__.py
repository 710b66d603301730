"""Samples from a board, into memory and into files."""
