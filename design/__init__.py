"""The mathematics: from a rig file to a controller, and from the controller to integers."""

from .quantise import quantise
from .responses import ensemble_average, paper_filter, recovery_times, step_times
from .rig_file import read_rig
from .synthesis import design_controller

# Recordings, fitting and identification have packages of their own.
__all__ = [
    "design_controller",
    "ensemble_average",
    "paper_filter",
    "quantise",
    "read_rig",
    "recovery_times",
    "step_times",
]
