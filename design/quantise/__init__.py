"""From a controller in floating point to the integers of a parameter bank."""

from .quantiser import Quantised, quantise

__all__ = ["Quantised", "quantise"]
