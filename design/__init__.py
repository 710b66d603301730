"""The mathematics: from a rig file to a controller, and from the controller to integers."""

from .quantise import quantise
from .rig_file import read_rig
from .synthesis import design_controller

__all__ = ["design_controller", "quantise", "read_rig"]
