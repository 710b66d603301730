"""The command line: the only package that prints or draws."""

from .app import main

__all__ = ["main"]
