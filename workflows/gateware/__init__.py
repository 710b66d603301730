"""The jobs on the gateware: `verify`, `prove`, `export`, `build` and `flash`."""
