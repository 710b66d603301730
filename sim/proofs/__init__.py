"""Formal proofs of the gateware's safety, with SymbiYosys and Yices."""

from .runner import prove_all

__all__ = ["prove_all"]
