"""What the benches feed the core: the closed loop, random and worst-case replays, and every mode."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from typing import TypeVar

import numpy as np

from coanda.contract.formats import CODES, LEVEL_BITS, SWEEP_BITS, Inputs, Outputs, Rail, signed_range
from coanda.contract.microprogram import MAX_LINE_DELAY
from coanda.contract.parameters import Parameters
from coanda.contract.second_channel import MAX_PAD, PLACE_FRACTION, POINTS, SWITCH_SAMPLES
from coanda.design.controller.design import Design
from coanda.design.lti.system import impulse_states

from ..loop import Loop, Stimulus
from ..scenarios import Scenario, scenarios_for
from ..twin import twin_of

_LEVELS = signed_range(LEVEL_BITS)
_TOP = CODES - 1

_Event = TypeVar("_Event", bound=Inputs | Parameters)


def closed_loop(design: Design, samples: int) -> Stimulus:
    """The three scenarios in turn, through the drive's real waveform, with noise on."""
    loop = Loop(design.rig, twin_of(design), ideal=False, seed=1)
    for name in scenarios_for(design):
        yield from Scenario(design, name, None, design.plant, samples // 5).stimulus(loop)


def sweep(design: Design, parameters: Parameters, samples: int) -> Stimulus:
    """Walk the control slowly from rail to rail and back, which reads every part of the table."""
    hardware, settings = parameters.hardware, parameters.settings
    span = (settings.high - settings.low) * hardware.control_count_volts
    gain = design.law.integral_gain * hardware.adc_lsb_volts
    direction, owed, control = 1, 0.0, 0.0
    for _ in range(samples):
        # Slower near the limits, where the table's segments are narrow.
        nearness = min(control - settings.low, settings.high - control) / (settings.high - settings.low)
        move_volts = direction * span * (1 + 60 * max(nearness, 0.0)) / samples
        if gain:
            owed += move_volts / gain
            error = int(np.clip(owed, -CODES // 4, CODES // 4))
            owed = (owed - error) % 1 if abs(owed - error) >= 1 else owed - error
            outputs = yield Inputs(CODES // 2 - error, CODES // 2)
        else:  # with no integrator to walk it, the excitation does
            owed = float(np.clip(owed + move_volts / hardware.dac_lsb_volts, -_TOP, _TOP))
            outputs = yield Inputs(CODES // 2, CODES // 2, 0, round(owed))
        control = outputs.control
        direction = -1 if outputs.rail == Rail.HIGH else 1 if outputs.rail == Rail.LOW else direction


def _replay(inputs: Iterator[Inputs], samples: int) -> Stimulus:
    for _, sample in zip(range(samples), inputs, strict=False):
        _ = yield sample  # the outputs are not needed


def random_replay(samples: int, seed: int = 2) -> Stimulus:
    """Noise of every size from one code to full scale, around a reference and a tare that jump."""
    random = np.random.default_rng(seed)

    def bursts() -> Iterator[Inputs]:
        while True:
            size = 2 ** random.uniform(0, 16)
            tare = int(random.integers(CODES))
            centre = int(np.clip(tare + size * random.normal(), 0, _TOP))
            excitation = int(np.clip(size * random.normal() * (random.random() < 0.3), _LEVELS[0], _LEVELS[-1]))
            for code in np.clip(centre + size * random.normal(size=random.integers(20, 400)), 0, _TOP):
                yield Inputs(int(code), tare, centre - tare, excitation)

    return _replay(bursts(), samples)


def worst_case_replay(design: Design, samples: int) -> Stimulus:
    """Full-scale errors: held, alternating, and in the pattern that drives each state furthest."""
    law, length = design.law, max(samples // 40, 8)
    feedback = law.feedback
    impulse = impulse_states(law.saturated, (feedback.b + law.excess_column * feedback.d)[:, None], length)[..., 0]
    signs = [
        np.ones(length),
        -np.ones(length),
        (-1) ** np.arange(length),
        (impulse @ feedback.c)[::-1],
        *impulse[::-1].T,
    ]

    def patterns() -> Iterator[Inputs]:
        # The most negative value of every signed input, and the largest.
        yield from [Inputs(0, _TOP, _LEVELS[0], _LEVELS[0])] * 8 + [Inputs(_TOP, 0, _LEVELS[-1], _LEVELS[-1])] * 8
        while True:
            for pattern in signs:
                yield from (Inputs(0, 0, _TOP) if sign > 0 else Inputs(_TOP, 0, 0) for sign in pattern)
                yield from [Inputs(CODES // 2, CODES // 2)] * (length // 2)

    return _replay(patterns(), samples)


def every_mode(samples: int, seed: int) -> Stimulus:
    """Starts, stops, ramps, swaps, open loop and sweeps, with any value that the ports can hold."""
    random = np.random.default_rng(seed)

    def level(bits: float) -> int:
        return int(np.clip(random.normal() * 2**bits, _LEVELS[0], _LEVELS[-1]))

    def stretches() -> Iterator[Inputs]:
        while True:
            run, ramp, open_loop, bypass, sweeping, swap = (random.random(6) < [0.8, 0.5, 0.4, 0.2, 0.2, 0.3]).tolist()
            bits = random.uniform(6, 17)
            step = int(random.integers(1 << SWEEP_BITS)) * sweeping
            tare, reference = int(random.integers(CODES)), level(bits)
            for n in range(random.integers(1, 60)):
                code, clear = int(np.clip(tare + level(bits), 0, _TOP)), bool(random.random() < 0.3)
                yield Inputs(
                    code, tare, reference, level(14), run, ramp, open_loop, bypass, step, clear, swap and n == 0
                )

    return _replay(stretches(), samples)


def with_a_moving_meter(
    events: Generator[_Event, Outputs, None], parameters: Parameters, seed: int = 3
) -> Generator[_Event, Outputs, None]:
    """The same events, with a meter that drifts over the whole gain table, jumps, and is sometimes lost."""
    codes, outputs = _meter_codes(parameters, np.random.default_rng(seed)), None
    with suppress(StopIteration):
        while True:
            event = events.send(outputs)  # type: ignore[arg-type]
            outputs = yield event._replace(second_code=next(codes)) if isinstance(event, Inputs) else event


def _meter_codes(parameters: Parameters, random: np.random.Generator) -> Iterator[int]:
    if not (table := parameters.gain_table):
        while True:
            yield int(random.integers(CODES))
    first, last = table.first_code, table.first_code + ((POINTS - 1 << PLACE_FRACTION) - 1) // table.scale
    yield from np.linspace(first, last, 300).astype(int).tolist()
    for lost in cycle((last + 1, first - 1, 0, _TOP)):
        for outage in range(3):  # lost too briefly to switch; lost, and back too briefly; and back for long enough
            yield from [min(max(lost, 0), _TOP)] * (int(random.integers(1, 40)) + SWITCH_SAMPLES * (outage == 1))
            length = int(random.integers(1, 30)) + (SWITCH_SAMPLES + 300) * (outage == 2)
            start, end = random.integers(first, last + 1, 2)
            yield from np.linspace(start, end, length).astype(int).tolist()
        yield from (last, first, *random.integers(first, last + 1, 20).tolist())


def rearranged(parameters: Parameters) -> Parameters:
    """Other parameters for the idle bank, so that a swap shows, and which push each stage to saturate."""
    settings, gains = parameters.settings, parameters.gain_table
    return replace(
        parameters,
        gain_table=gains and replace(gains, mantissas=gains.mantissas[::-1], delays=_every_delay(len(gains.delays))),
        settings=replace(
            settings,
            low=settings.low // 2 - 4096,
            high=settings.high // 2 + 4096,
            carrier_step=(settings.carrier_step * 3) // 4,
            use_table=True,
            line_delay=(settings.line_delay + 3) // 2,
            ramp_step=500,
            ramp_samples=(CODES - 1) // 500,
        ),
        step=tuple(term._replace(exponent=max(term.exponent - 1, 0)) for term in parameters.step),
        table=tuple(
            ((n * 7919) % (4 * CODES) - 2 * CODES, (n * 631) % 16384 - 8192) for n in range(len(parameters.table))
        ),
    )


def _every_delay(cells: int) -> tuple[tuple[int, int], ...]:
    return tuple((cell * 97 % (MAX_LINE_DELAY + 1), cell * 37 % (MAX_PAD + 1)) for cell in range(cells))
