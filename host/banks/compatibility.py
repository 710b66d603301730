"""Parameters on a bitstream that was not built for them: what a load adapts, and what it must warn of."""

from dataclasses import replace
from typing import NamedTuple

from coanda.contract.parameters import Parameters
from coanda.contract.ramp import ramp_settings, with_ceiling_ramp, with_own_ramp
from coanda.contract.registers import Feature

_NEAR = 1.1  # a ramp within this factor is left alone, so that the parameters keep their id
REFLASH = "Build and flash the board for this rig file to cure that."


class Adapted(NamedTuple):
    parameters: Parameters
    warnings: list[str]


def load_warnings(parameters: Parameters, block_bits: int) -> list[str]:
    """What no adapting can mend, on a board whose status block is 2^`block_bits` samples."""
    found = []
    if not parameters.settings.ramp_samples:  # the ramp's time and the take-over's lag came in one release
        found.append(
            "These parameters are from an earlier release, so an error at a start, a resume or a load can kick the "
            "control. Run `coanda design` again to cure that."
        )
    if parameters.block_bits > block_bits + 1:  # a design asks for twice what its plant needs
        block_ms = (1 << block_bits) * 1e3 / parameters.hardware.sample_rate_hz
        found.append(
            f"This bitstream takes a sensor for stuck after {block_ms:.3g} ms, which is short for so slow a plant. It "
            f"may stop a good loop with `sensor_stuck`. {REFLASH}"
        )
    return found


def adapted(parameters: Parameters, features: Feature, ceiling: int) -> Adapted:
    """What this bitstream is given. A meter that the controller does not follow can be done without."""
    parameters, warnings = _with_its_ramp(parameters, features, ceiling)
    if parameters.has_meter and not parameters.gain_table and Feature.SECOND_CHANNEL not in features:
        lacking = f"This bitstream lacks the feature `second_channel`, so it does not read the meter. {REFLASH}"
        return Adapted(replace(parameters, second=None), [*warnings, lacking])
    return Adapted(parameters, warnings)


def _with_its_ramp(parameters: Parameters, features: Feature, ceiling: int) -> Adapted:
    """The parameters with a ramp that takes as long as was asked on this bitstream, or as near to that as it can."""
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
            f"{wanted * sample_ms:.4g} ms. {REFLASH}"
        )
    if ceiling > 2 * peak and wanted > 1:
        warnings.append(
            f"This bitstream ramps from its ceiling, which is far above these limits. A stop ends after {taken_ms:.3g} "
            f"ms, but the drive falls only in the last {taken_ms * peak / ceiling:.2g} ms of that. {REFLASH}"
        )
    return Adapted(parameters, warnings)
