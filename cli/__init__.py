"""The command line: it parses the arguments, calls one function, and prints the result."""

from .app import main

__all__ = ["main"]
