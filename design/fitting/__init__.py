"""Fitting a transfer function with delay to a time record or a frequency response."""

from .fit import Fit
from .of_record import fit_time_record
from .of_response import fit_frequency_response

__all__ = ["Fit", "fit_frequency_response", "fit_time_record"]
