"""The arguments that say what goes on around a simulated rig, which `simulate` and `virtual_board` share."""

import math
from collections.abc import Sequence

from coanda.contract.errors import InputError
from coanda.sim.surroundings import Surroundings

from ..arguments import check_positive, numbers_in

Levels = float | str | Sequence[float] | None  # one value, or several: as text, they are joined by colons
_MOST_FLOWS = 20


def surroundings_of(
    flow: Levels,
    over: float | None,
    pull_meter: float | None,
    generator: Levels = None,
    generator_hz: float | None = None,
) -> tuple[float | None, Surroundings]:
    """The flow if it is steady, and all that changes."""
    flows = numbers_in("--flow", flow, ":", _MOST_FLOWS, "25:50")
    volts = numbers_in("--generator", generator, ":", 2, "0.5:1.5")
    check_positive("--over", over, " of seconds")
    check_positive("--generator-hz", generator_hz)
    for broken, fault in (
        (len(flows) > 1 and not over, "--flow: a flow that moves needs --over, to say how many seconds it takes."),
        (over and len(flows) < 2, "--over: is for a flow that moves, such as --flow 25:50."),
        (len(volts) > 1 and not generator_hz, "--generator: two voltages make a sine, so add --generator-hz."),
        (generator_hz and len(volts) < 2, "--generator-hz: needs the sine's two ends, such as --generator 0.5:1.5."),
        (pull_meter is not None and not 0 <= pull_meter < math.inf, "--pull-meter: must be a time in seconds."),
    ):
        if broken:
            raise InputError(fault)
    return flows[0] if len(flows) == 1 else None, Surroundings(
        flows_lpm=flows if over else (),
        over_s=over or 0.0,
        meter_pulled_s=math.inf if pull_meter is None else pull_meter,
        generator_volts=(min(volts), max(volts)) if volts else None,
        generator_hz=generator_hz or 0.0,
    )


def surroundings_words(flow_lpm: float | None, surroundings: Surroundings) -> str:
    """To follow "Simulated"."""
    words = f" at {flow_lpm:g} lpm" if flow_lpm else ""
    if flows := surroundings.flows_lpm:
        words = f" as the flow goes from {' to '.join(f'{lpm:g}' for lpm in flows)} lpm in {surroundings.over_s:g} s"
    pulled_s = surroundings.meter_pulled_s
    return words + (f", with the meter's wire pulled after {pulled_s:g} s" if pulled_s < math.inf else "")
