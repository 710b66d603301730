"""The rig file: its tables and keys, and reading and writing it."""
