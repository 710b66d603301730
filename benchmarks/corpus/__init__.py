"""The fitter, scored on seeded records and responses whose plants are known."""

from .scores import run

__all__ = ["run"]
