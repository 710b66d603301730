"""The RTL, compiled by Verilator."""
