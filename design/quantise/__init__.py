"""From a controller in floating point to the integers of a parameter bank."""

from .quantiser import quantise

__all__ = ["quantise"]
