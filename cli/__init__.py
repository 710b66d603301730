"""The command line: it parses the arguments, calls one function, and prints the result."""

import os

# The matrices are small, so BLAS threads gain nothing, and beside a busy virtual board they double the time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from .app import main

__all__ = ["main"]
