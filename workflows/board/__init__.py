"""The jobs that run a board: `load`, `play` and `virtual-board`."""
