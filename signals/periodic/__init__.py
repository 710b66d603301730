"""A demand that repeats: playing it, saying how well it was followed, and learning to follow it better."""
