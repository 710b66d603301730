"""The mathematics: from a rig file to a controller, and from the controller to integers."""

from .lti.step_figures import step_times
from .lti.time_response import ensemble_average, paper_filter, recovery_times
from .quantise import quantise
from .rig.reader import read_rig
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
