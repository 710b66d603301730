"""A learnt correction holds only for the controller, the demand and the plant that it was learnt for."""

import hashlib
from contextlib import suppress
from dataclasses import asdict

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract import notes
from coanda.contract.errors import InputError
from coanda.contract.origin import Origin
from coanda.contract.second_channel import SecondChannel

_SAME_READING, _LEAST_DOUBT = 0.04, 0.005  # as shares of the reading, and of the meter's range


def why_not_to_use(learnt_on: Origin | None, now: Origin, meter: SecondChannel | None) -> str | None:
    """The warning for a correction that is not known to suit the loop as it is `now`."""
    if learnt_on is None:
        cause = "It has been changed since it was saved, or what it was learnt on is not known"
    elif learnt_on.parameters_id != now.parameters_id:
        cause = f"It was learnt with parameters {learnt_on.parameters_id}, and the loop has {now.parameters_id}"
    elif meter is None or now.meter is None:
        return None
    elif learnt_on.meter is None:
        cause = "What the meter read while it was learnt is not known"
    elif abs(learnt_on.meter - now.meter) > _SAME_READING * abs(now.meter) + _LEAST_DOUBT * (
        meter.highest - meter.lowest
    ):
        cause = f"It was learnt at {learnt_on.meter:.3g} {meter.unit}, and the meter reads {now.meter:.3g}"
    else:
        return None
    return f"The plain demand plays, without its learnt correction. {cause}. Learn it again, with --learn."


def note_columns(reference: ArrayLike, ilc_input: ArrayLike, origin: Origin) -> None:
    """Note where these columns came from, since a script may pass them with no label, or save the file again."""
    with suppress(InputError):  # they will then play as a plain demand, and say so
        notes.remember(_name_of(reference, ilc_input), **asdict(origin))


def origin_of_columns(reference: ArrayLike, ilc_input: ArrayLike) -> Origin | None:
    return Origin.among(notes.recall(_name_of(reference, ilc_input)))


def _name_of(reference: ArrayLike, ilc_input: ArrayLike) -> str:
    """The name of the note on these columns. It uses only the digits that a saved CSV file keeps."""
    digits = ",".join(f"{value + 0.0:.12g}" for value in np.append(reference, ilc_input).astype(float).tolist())
    return f"learnt {hashlib.sha256(digits.encode()).hexdigest()}"
