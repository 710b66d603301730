"""What both ends of the cable agree on: number formats, the parameter file and the errors."""

from .errors import CheckError, CoandaError, InputError, UnavailableError
from .parameter_file import read_parameters, write_parameters

__all__ = ["CheckError", "CoandaError", "InputError", "UnavailableError", "read_parameters", "write_parameters"]
