"""A python-control or SciPy system, as the keys of [plant]."""

import math
from typing import Any

import numpy as np

from coanda.contract.errors import InputError

from .plant_table import FORM_KEYS
from .schema import Rig


def plant_keys(system: Any, rig: Rig) -> dict[str, Any]:
    """The keys of [plant], where None removes one. These systems have no delay of their own, so the rig's stays."""
    if not (hasattr(system, "A") or hasattr(system, "den")) and hasattr(system, "to_tf"):
        system = system.to_tf()
    if not (hasattr(system, "A") or hasattr(system, "den")):
        raise InputError(f"plant: must be a transfer function or a state space, and is a {type(system).__name__}.")
    if (getattr(system, "ninputs", 1), getattr(system, "noutputs", 1)) != (1, 1):
        raise InputError("plant: coanda controls one input and one output. Pick one of each, as in plant[0, 0].")
    period = getattr(system, "dt", None)
    if period and period is not True and not math.isclose(period, 1 / rig.sample_rate_hz, rel_tol=1e-6):
        raise InputError(
            f"plant: has a period of {period:g} s, and sample_rate_hz is {rig.sample_rate_hz:g}. Give it in s instead."
        )

    if hasattr(system, "A"):
        form = {key: np.asarray(getattr(system, key.upper()), dtype=float).tolist() for key in "abcd"}
        poles = np.linalg.eigvals(np.nan_to_num(system.A))
    else:
        top, bottom = (np.ravel(np.asarray(side, dtype=float)) for side in (system.num, system.den))
        if period and len(top) > len(bottom):
            raise InputError("plant: has more zeros than poles, so its output would come before its input.")
        top = np.pad(top, (len(bottom) - len(top), 0)) if period else top
        form, poles = {"numerator": top.tolist(), "denominator": bottom.tolist()}, np.roots(np.nan_to_num(bottom))

    growth = np.abs(poles) - 1 if period else poles.real / rig.sample_rate_hz
    keys: dict[str, Any] = dict.fromkeys((*FORM_KEYS, "response", "response_points"))
    keys["unstable"] = bool((growth > -1e-9).any()) or None
    delay_s = rig.plant.continuous.delay_s if rig.plant.continuous else 0.0
    if period:
        return keys | form | {"delay_samples": rig.plant.delay_samples + round(delay_s * rig.sample_rate_hz)}
    return keys | {"continuous": form | ({"delay_s": delay_s} if delay_s else {})}
