"""Controllers whose gains follow a meter. points.py finds the gains, on the plants that plants.py gives."""
