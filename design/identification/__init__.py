"""From the experiments' data to the parts of a rig file."""

from .static import CarrierResponse, carrier_response, fit_curve, hammerstein_error

__all__ = ["CarrierResponse", "carrier_response", "fit_curve", "hammerstein_error"]
