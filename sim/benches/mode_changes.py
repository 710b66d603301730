"""Random starts, stops, holds, references and loads, and the check that none of them bumps the drive."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coanda.contract.formats import CODES, CONTROL_FRACTION, Inputs, Outputs
from coanda.contract.parameters import Parameters
from coanda.contract.ramp import with_ramp
from coanda.hdl.core.table import table_model

# Events are like a Stimulus, but may also be banks to load. No outputs are sent back for those.
Events = Generator[Inputs | Parameters, Outputs, None]

_RAMP_SAMPLES = 400  # a rig's own ramp may be so quick that any jump would pass for it
_CONTROL_SLACK_LSB = 2  # a resume drops the control's fraction
_AMPLITUDE_SLACK_LSB = 4
_LARGEST_BITS = 13  # of a reference, and of an error


def observable(parameters: Parameters) -> Parameters:
    """The parameters with no carrier, so that the drive is the amplitude, and a ramp that is slow beside a jump."""
    return with_ramp(replace(parameters, settings=replace(parameters.settings, carrier_step=0)), _RAMP_SAMPLES)


def weaker(parameters: Parameters) -> Parameters:
    """The same law with another table, or where there is no table with narrower limits."""
    settings = parameters.settings
    if settings.use_table:
        return replace(parameters, table=tuple((base // 2, rise // 2) for base, rise in parameters.table))
    return replace(parameters, settings=replace(settings, low=settings.low // 2, high=settings.high // 2))


def mode_changes(banks: Sequence[Parameters], samples: int, seed: int) -> Events:
    """Inputs and loads as a board gives them. The sensor does what it likes, but stands still across each change."""
    random = np.random.default_rng(seed)

    def level() -> int:
        return int(random.choice([-1, 1]) * 2 ** random.uniform(2, _LARGEST_BITS))

    now, holding, done = Inputs(CODES // 2, CODES // 2, run=False, ramp=True), False, 0
    yield banks[0]
    outputs = yield now._replace(ramp=False, swap=True)
    while done < samples:
        event = random.choice(["start", "stop", "hold", "set", "play", "load"], p=[0.3, 0.08, 0.17, 0.15, 0.1, 0.2])
        if event == "load":
            yield banks[int(random.integers(len(banks)))]
            outputs = yield now._replace(swap=True)
        elif event in ("start", "stop"):
            if holding and event == "start":
                outputs = yield now._replace(open_loop=True, excitation=int(outputs.control) >> CONTROL_FRACTION)
            now, holding = now._replace(run=event == "start"), False
        holding = holding or (event == "hold" and now.run)

        length = int(2 ** random.uniform(1, 8.5))
        last = level() if event in ("set", "play") else now.reference
        references, error = np.linspace(now.reference if event == "play" else last, last, length), level()
        for reference in references.astype(int).tolist():
            if not holding:
                outputs, done = (yield now), done + 1
            now = now._replace(reference=reference, adc_code=now.tare + reference - error)
        if not holding:
            outputs = yield now


class BumpCheck:
    """With the sensor and the reference still, a change of mode moves the control and the amplitude by a ramp's step.

    It judges each sample that holds the control, and the first that takes over from one. `banks` must be `observable`.
    """

    def __init__(self, banks: Sequence[Parameters]) -> None:
        self._step = max(bank.settings.ramp_step for bank in banks) + 1
        self._active = self._loaded = banks[0]
        self._last: tuple[Inputs, Outputs] | None = None
        self._since_a_switch = math.inf  # samples, since the core began or ceased to follow its meter

    def load(self, parameters: Parameters) -> None:
        self._loaded = parameters

    def fault(self, inputs: Inputs, outputs: Outputs) -> str | None:
        last, self._last = self._last, (inputs, outputs)
        if inputs.swap:
            self._active = self._loaded
        if last is None:
            return None
        change = _change_of_mode(last[0], inputs) or _after_a_switch(self._since_a_switch, last[0], inputs)
        unforced = last[1].following != outputs.following and not _holds(inputs)
        self._since_a_switch = 1 if unforced else self._since_a_switch + 1
        if not change:
            return None
        before, after = int(last[1].control), int(outputs.control)
        first, second = (table_model(each, self._active, self._active.settings.use_table) for each in (before, after))
        # New limits may move the control, so long as the amplitude stays.
        control_moved = 0 if inputs.swap else abs(after - before) / (1 << CONTROL_FRACTION)
        through_table = 0 if inputs.swap else abs(second - first)
        amplitude_moved = abs(outputs.drives[0] - last[1].drives[-1])
        for name, moved, allowed in (
            ("control", control_moved, self._step + _CONTROL_SLACK_LSB),
            ("amplitude", amplitude_moved, self._step + _AMPLITUDE_SLACK_LSB + through_table),
        ):
            if moved > allowed:
                return f"the {name} jumps by {moved:.0f} LSB {change}, past the {allowed} that the ramp allows"
        return None


def _holds(inputs: Inputs) -> bool:
    return inputs.swap or not inputs.run or inputs.open_loop


def _after_a_switch(samples: float, before: Inputs, now: Inputs) -> str | None:
    still = (before.adc_code, before.reference) == (now.adc_code, now.reference)
    return "as the meter is lost or found" if samples == 1 or (samples == 2 and still) else None


def _change_of_mode(before: Inputs, now: Inputs) -> str | None:
    if _holds(now):
        return "at a load" if now.swap else "in a stop" if not now.run else "at a resume"
    if (before.adc_code, before.reference) != (now.adc_code, now.reference):
        return None
    if before.swap or before.open_loop:
        return "after a load" if before.swap else "after a hold"
    return None if before.run else "at a start"


def _after_a_load(parameters: Parameters, stimulus: Any) -> Events:
    yield parameters
    yield from stimulus
