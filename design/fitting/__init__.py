"""Fitting a transfer function with delay to a time record or a frequency response."""

from .fit import Fit, fit_frequency_response, fit_time_record

__all__ = ["Fit", "fit_frequency_response", "fit_time_record"]
