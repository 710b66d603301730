"""The command line: it parses the arguments, calls one function, and prints the result."""

import gc
import os

# The matrices are small, so BLAS threads gain nothing, and beside a busy virtual board they double the time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# At its usual pace the collector takes a quarter of the time that SciPy and Matplotlib need to load.
gc.set_threshold(100_000)

from .app import main

__all__ = ["main"]
