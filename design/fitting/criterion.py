"""The one criterion that chooses between models. It is the BIC, with a doubt of unstable poles."""

from dataclasses import dataclass

import numpy as np

from .rational import Model
from .spectra import Spectra

# A model that is wrong in kind, as a linear one is of friction, gains this much in cost from poles that mean nothing.
SLACK = 1.2
SURE_GAIN = 0.05  # of the response. An error within it is under the gain_spread that a design bears by default.
_POLE = 1.5  # parameters. A pole costs more than a zero, since each is a state of the controller.
_NEGLIGIBLE = 1e-6  # of the output's power. No parameter is added to explain less, since no rig is that linear.


@dataclass(frozen=True)
class Criterion:
    """Called with a model, it gives a figure. Lower is better."""

    price: float  # the fall in cost that one more parameter must bring
    linear: bool = True  # if the rig is not, every pole is doubted

    @classmethod
    def of(cls, spectra: Spectra, noise: float) -> "Criterion":
        """`noise` is the residual's power at each point. The price is twice what the BIC asks of real data."""
        power = float(np.sum(np.abs(spectra.output) ** 2))
        return cls(
            max(np.log(2 * len(spectra.angles)) * max(noise, spectra.least_noise), _NEGLIGIBLE * power), spectra.linear
        )

    def __call__(self, model: Model) -> float:
        """A design must obey even a spurious unstable pole, so each must lower the cost by more than the slack."""
        parameters = _POLE * np.count_nonzero(model.poles != 1) + model.structure.terms
        doubted = np.count_nonzero(np.abs(model.poles) > 1) + (0 if self.linear else model.structure.order)
        return float(model.cost * SLACK**doubted + self.price * parameters)
