"""Drives a board, real or virtual, in physical units. It needs only NumPy and pyserial."""

from coanda.contract.errors import CheckError, CoandaError, InputError, UnavailableError

from .board import Board, Status
from .experiments import Experiments
from .streaming import Capture

__all__ = ["Board", "Capture", "CheckError", "CoandaError", "Experiments", "InputError", "Status", "UnavailableError"]
