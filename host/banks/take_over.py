"""Whether a load would step a drive that is on."""

from contextlib import suppress
from pathlib import Path

from coanda.contract.bank import Extras, parameters_id
from coanda.contract.errors import CoandaError, InputError, UnavailableError
from coanda.contract.inverse_table import AMPLITUDE_FRACTION, unrounded_amplitude
from coanda.contract.parameter_file import read_parameters, write_parameters
from coanda.contract.parameters import Parameters
from coanda.contract.registers import Feature, Register, State
from coanda.contract.tools import cache_folder

from ..link.connection import Registers
from ..link.registry import Shared
from .compatibility import REFLASH

_SAME_CURVE_LSB = 8  # two tables of one curve may each be 4 LSB off it
_STOP_FIRST = "The loop is left running. Run `coanda stop`, and load again."


def check_take_over(parameters: Parameters, shared: Shared, registers: Registers) -> list[str]:
    """Returns a warning if the load might step a drive that is on, and raises if it would."""
    if registers[Register.STATE] & State.SILENT or parameters_id(parameters) == shared.parameters_id:
        return []
    if bool(parameters.carrier_hz) != bool(shared.description.carrier_hz):
        change = "adds a carrier" if parameters.carrier_hz else "takes the carrier away"
        raise InputError(f"{change} (actuator.carrier_hz), which would step the drive. {_STOP_FIRST}")
    if bool(parameters.analogue) != (Extras.ANALOGUE_REFERENCE in shared.description.extras):
        raise InputError(f"changes reference.source, which would step the reference. {_STOP_FIRST}")
    if Feature.OWN_RAMP in shared.connection.features:
        return []

    settings, control = parameters.settings, registers[Register.CONTROL]
    if not settings.low - 1 <= control <= settings.high + 1:
        raise _lacks_the_glide("limits that leave out the present control (actuator.limits_volts)")
    active = _recalled(shared.parameters_id) if settings.use_table else None
    if settings.use_table != shared.uses_table or (active and _curves_differ(active, parameters, control)):
        raise _lacks_the_glide("another curve (actuator.curve, or the limits that it is scaled to)")
    if settings.use_table and not active:
        return [f"If this load has changed actuator.curve, this bitstream has stepped the drive. {REFLASH}"]
    return []


def remember(parameters: Parameters, features: Feature) -> None:
    """A board cannot be asked for its table, so one that cannot glide has each of its tables kept in the cache."""
    if Feature.OWN_RAMP not in features and parameters.settings.use_table:
        with suppress(CoandaError, OSError):  # the next load then warns that it does not know
            write_parameters(parameters, _cached_path(parameters_id(parameters)))


def _recalled(wanted_id: str) -> Parameters | None:
    with suppress(CoandaError):
        return read_parameters(_cached_path(wanted_id))
    return None


def _cached_path(identity: str) -> Path:
    return cache_folder() / "loaded" / f"{identity}.json"


def _lacks_the_glide(cause: str) -> UnavailableError:
    return UnavailableError(
        f"The board's bitstream lacks the feature `own_ramp`, without which {cause} would step the drive. {_STOP_FIRST}"
    )


def _curves_differ(first: Parameters, second: Parameters, control: int) -> bool:
    """Whether the curves differ at the present control, or anywhere that it may move to before the swap."""
    low, high = max(first.settings.low, second.settings.low), min(first.settings.high, second.settings.high)
    controls = [control, *range(low, high, max((high - low) // 100, 1))]
    gaps = (abs(unrounded_amplitude(each, first) - unrounded_amplitude(each, second)) for each in controls)
    return max(gaps) > _SAME_CURVE_LSB << AMPLITUDE_FRACTION
