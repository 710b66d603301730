"""The plant of a rig file: its model, its static curve, and how it varies with flow and from case to case."""
