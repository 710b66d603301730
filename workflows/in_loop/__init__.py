"""Measurements on a running loop. The board adds a small sine to the control, and the loop runs on afterwards."""
