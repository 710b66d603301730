"""What a load would do on this very board: to the ramp, and to a drive that is on."""

from typing import NamedTuple

from coanda.contract.errors import InputError, UnavailableError
from coanda.contract.parameters import Parameters
from coanda.contract.ramp import ramp_settings, with_ceiling_ramp, with_own_ramp
from coanda.contract.registers import Feature, Register, State

from .connection import Registers
from .sharing import Shared

_NEAR = 1.1  # a ramp within this factor is left alone, so that the parameters keep their id
_REFLASH = "Build and flash the board again to cure that; rig files and parameter files need no change."


class Adapted(NamedTuple):
    parameters: Parameters
    warnings: list[str]


def adapted(parameters: Parameters, features: Feature, ceiling: int) -> Adapted:
    """With a ramp that takes as long as was asked on a board with this bitstream, or as near to that as it can."""
    settings, sample_ms = parameters.settings, 1e3 / parameters.hardware.sample_rate_hz
    wanted = max(settings.ramp_samples or parameters.ceiling / (settings.ramp_step + 1), 1)
    own = with_own_ramp(parameters, wanted)
    peak = ramp_settings(own).peak
    if Feature.OWN_RAMP in features:
        fits = settings.ramp_samples or max(ceiling, parameters.ceiling) <= _NEAR * peak
        return Adapted(parameters if fits else own, [])

    def ratio(candidate: Parameters) -> float:
        return max(ceiling / (candidate.settings.ramp_step + 1), 1) / wanted

    nearest = with_ceiling_ramp(parameters, wanted, ceiling)
    if not 1 / _NEAR <= ratio(parameters) <= _NEAR and ratio(nearest) != ratio(parameters):
        parameters = nearest
    taken_ms, warnings = ratio(parameters) * wanted * sample_ms, []
    if not 1 / _NEAR <= ratio(parameters) <= _NEAR:
        warnings.append(
            f"This bitstream ramps only in whole steps, so a start or a stop takes {taken_ms:.3g} ms, and not "
            f"{wanted * sample_ms:.4g} ms. {_REFLASH}"
        )
    if ceiling > 2 * peak and wanted > 1:
        warnings.append(
            f"This bitstream ramps from its ceiling, which is far above these limits. A stop ends after {taken_ms:.3g} "
            f"ms, but the drive falls only in the last {taken_ms * peak / ceiling:.2g} ms of that. {_REFLASH}"
        )
    return Adapted(parameters, warnings)


def check_take_over(parameters: Parameters, shared: Shared, registers: Registers) -> list[str]:
    """Raise if the load would step a drive that is on. Returns a warning if it might."""
    if registers[Register.STATE] & State.SILENT:
        return []
    settings, stop_first = parameters.settings, "The loop is left running. Run `coanda stop`, and load again."
    if bool(parameters.carrier_hz) != bool(shared.description.carrier_hz):
        change = "adds a carrier" if parameters.carrier_hz else "takes the carrier away"
        raise InputError(f"{change} (actuator.carrier_hz), which would step the drive. {stop_first}")
    if Feature.OWN_RAMP in shared.connection.features:
        return []

    cause, known = None, shared.loaded
    if not settings.low - 1 <= registers[Register.CONTROL] <= settings.high + 1:
        cause = "limits that leave out the present control (actuator.limits_volts)"
    elif settings.use_table != shared.uses_table or (settings.use_table and known and known.table != parameters.table):
        cause = "another curve (actuator.curve, or the limits that it is scaled to)"
    if cause:
        raise UnavailableError(
            f"The board's bitstream lacks the feature `own_ramp`, without which {cause} would step the drive. "
            f"{stop_first}"
        )
    if settings.use_table and not known:
        return [f"If this load has changed actuator.curve, this bitstream has stepped the drive. {_REFLASH}"]
    return []
