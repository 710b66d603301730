"""Controllers: the control law, the methods that find one, and the figures that judge it."""
