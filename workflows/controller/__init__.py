"""The jobs on a controller that need no board: `init`, `design`, `simulate` and `reproduce`."""
