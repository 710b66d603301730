"""Formal proofs of the gateware's safety, with SymbiYosys and Yices."""
