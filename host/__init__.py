"""Drives a board, real or virtual, in physical units. It needs only NumPy and pyserial."""

from coanda.contract.errors import CheckError, CoandaError, InputError, UnavailableError
from coanda.signals.capture import Capture

from .board import Board
from .excitation.experiments import Experiments
from .status import Status

__all__ = ["Board", "Capture", "CheckError", "CoandaError", "Experiments", "InputError", "Status", "UnavailableError"]
