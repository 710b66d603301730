"""Simulation: the twin, the three models of the controller, and the benches that compare them."""

from .benches.verification import verify
from .scenarios import simulate

__all__ = ["simulate", "verify"]
