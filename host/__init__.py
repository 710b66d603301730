"""Drives a board, real or virtual, in physical units. It needs only NumPy and pyserial."""

from coanda.contract.errors import CheckError, CoandaError, InputError, UnavailableError

from .board import Board, Status
from .capture.stream import Capture
from .excitation.experiments import Experiments

__all__ = ["Board", "Capture", "CheckError", "CoandaError", "Experiments", "InputError", "Status", "UnavailableError"]
