"""Controllers: the control law, the methods that need no search, and the figures that judge a loop."""
