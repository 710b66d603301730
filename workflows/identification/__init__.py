"""Identification: measuring a rig on a board, and turning the measurements into a rig file."""
