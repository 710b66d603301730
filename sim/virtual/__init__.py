"""The virtual board: the real top level under Verilator, wired to converter models and the twin."""
