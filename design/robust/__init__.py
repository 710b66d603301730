"""Controllers from a specification. feasibility.py runs the whole search, and step.py has its convex step."""
