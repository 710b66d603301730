"""The standard experiments on the closed loop: a step, an input disturbance, and windup."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from coanda.contract.errors import CheckError, InputError
from coanda.contract.parameters import Parameters
from coanda.contract.results import Described
from coanda.design.controller.analysis import closed_loop_radius
from coanda.design.controller.design import Design, as_design
from coanda.design.lti.step_figures import figures_of_step, noise_in_tail
from coanda.design.lti.time_response import BAND, exact_step_times, recovery_times
from coanda.design.plant.model import Plant
from coanda.design.quantise import quantise
from coanda.design.rig.reader import example_text, parse_rig
from coanda.design.rig.schema import Rig
from coanda.design.rig.tables import KeyFault
from coanda.hdl.core.datapath import CoreModel

from .loop import Engine, Loop, MeteredTrace, Stimulus, Trace, play
from .reference import Reference
from .rtl.stepper import CompiledCore
from .surroundings import Surroundings, metered_value
from .twin import STILL, TwinModel, case_plant, twin_of

SCENARIOS = ("step", "disturbance", "windup")
ENGINES = ("float", "fixed", "rtl")
MAX_SETTLING_SAMPLES = 400_000
MAX_SWEEP_SAMPLES = 1_000_000

_PAPER_REFERENCES_PA = {"step": 74.0, "disturbance": 50.0, "windup": 50.0}
_PAPER_OUT_OF_REACH_PA = 120.0
_OUT_OF_REACH = 1.32  # the same share of the largest output, for any rig
_RECORD_S = 0.03
_WINDUP_S = 0.2
_MOST_RUNS = 20  # a run that has not settled is extended, to this many times its length
_PREVIEW_SAMPLES = 60_000


@dataclass(frozen=True)
class Simulation(Described):
    described_by = "records:run_page"

    trace: Trace
    figures: dict[str, float | None]
    warnings: list[str]


@cache
def paper_rig() -> Rig:
    return parse_rig(example_text("paper"))


def is_paper_rig(design: Design) -> bool:
    """Whether the plant, in whatever coordinates, and its limits and scale are the paper's."""
    rig, paper = design.rig, paper_rig()
    if (rig.sample_rate_hz, rig.sensor, rig.actuator.limits_volts) != (
        paper.sample_rate_hz,
        paper.sensor,
        paper.actuator.limits_volts,
    ):
        return False
    angles = np.array([0.0, 0.05, 0.1])
    top, bottom = (
        np.polyval(side[::-1], np.exp(-1j * angles))
        for side in (paper.plant.numerator or [], paper.plant.denominator or [])
    )
    return bool(np.allclose(design.cases[0].given.system.response(angles), top / bottom, rtol=1e-4))


def scenarios_for(design: Design) -> tuple[str, ...]:
    """The scenarios that suit a design.

    A plant with no gain at 0 Hz follows no reference, and can only be disturbed.
    """
    return SCENARIOS if design.plant.dc_gain else ("disturbance",)


def usual_reference(design: Design, scenario: str) -> float:
    as_the_paper = is_paper_rig(design) and design.rig.controller.reference is None
    return _PAPER_REFERENCES_PA[scenario] if as_the_paper else design.reference or design.working_point


class Scenario:
    """One experiment: its stimulus, and the figures that judge it."""

    def __init__(
        self,
        design: Design,
        name: str,
        reference: float | None,
        plant: Plant,
        most_samples: int,
        reading: float | None = None,
    ) -> None:
        """`reading` is the meter's, on that plant."""
        if name not in SCENARIOS:
            raise InputError(f"--scenario: there is no {name!r}. Choose from: {', '.join(SCENARIOS)}.")
        rig, self._paper = design.rig, is_paper_rig(design)
        self._quietens = design.plant.dc_gain == 0
        if self._quietens and (reference or name not in scenarios_for(design)):
            raise InputError(
                f"--{'reference' if reference else 'scenario'}: the plant has no gain at 0 Hz, so it cannot follow a "
                "reference. Use --scenario disturbance, with no reference."
            )
        if self._quietens:
            reference = 0.0
        elif reference is None:
            reference = usual_reference(design, name)
        try:
            rig.check_reference(reference, "--reference")
        except KeyFault as fault:
            raise InputError(f"{fault.key}: {fault}.") from None
        if reference == 0 and not self._quietens:
            raise InputError("--reference: the figures are shares of the reference, so it cannot be 0. Choose another.")
        self.stable = closed_loop_radius(plant, design.law.at(reading).feedback) < 1
        # Saturation and the reference's shaping add to the linear loop's own time.
        settling = 2 * design.settling_samples(*(plant, reading) if self.stable else ())
        self.samples = min(max(settling, math.ceil(_RECORD_S * rig.sample_rate_hz)), most_samples)
        self._most_runs = min(most_samples // self.samples, _MOST_RUNS)
        self.cut_short = settling > most_samples
        self._held_samples = min(max(self.samples, round(_WINDUP_S * rig.sample_rate_hz)), most_samples)
        self._has_steady_control = 0 < abs(design.plant.dc_gain) < math.inf  # for the disturbance to halve
        self._design, self.name, self.reference, self._excitation_v = design, name, reference, 0.0

    def stimulus(self, loop: Loop) -> Stimulus:
        design, excitation_v = self._design, 0.0
        if self.name == "disturbance":
            yield from loop.run(self.samples, self.reference)
            excitation_v = -0.5 * loop.mean("control_v", self.samples // 3 + 1)
            if not self._has_steady_control:
                excitation_v = -0.05 * design.rig.actuator.peak_volts
        elif self.name == "windup":
            far = (
                _PAPER_OUT_OF_REACH_PA
                if self._paper
                else np.clip(_OUT_OF_REACH * design.largest_output, *design.rig.sensor_range)
            )
            yield from loop.run(self._held_samples, float(far))
        loop.mark_event()
        self._excitation_v = excitation_v
        for _ in range(self._most_runs):
            yield from loop.run(self.samples, self.reference, excitation_v)
            if self._quietens or abs(loop.mean("output", self.samples // 3 + 1) / self.reference - 1) < BAND / 2:
                break

    def going_on(self, loop: Loop, samples: int) -> Stimulus:
        """A stimulus that continues `stimulus`, for a run that has not settled yet."""
        return loop.run(samples, self.reference, self._excitation_v)

    def figures(self, trace: Trace) -> dict[str, float | None]:
        time, output, reference = trace.time_s, trace.output, self.reference
        if self.name == "step":
            return exact_step_times(time, output, reference)
        if self.name == "windup":
            return {"recovery_ms": recovery_times(time, output, reference, reference)["recovery_ms"]}
        drop = reference / 2 if self._has_steady_control else np.abs(output[time >= 0] - reference).max()
        return recovery_times(time, output, reference, drop, _RECORD_S if self._paper else math.inf)


def make_engine(design: Design, name: str, parameters: Parameters | None = None) -> Engine:
    if name not in ENGINES:
        raise InputError(f"--engine: there is no {name!r}. Choose from: {', '.join(ENGINES)}.")
    if name == "float":
        return Reference(design)
    parameters = parameters or quantise(design).parameters
    return CoreModel(parameters) if name == "fixed" else CompiledCore.of(parameters)


def simulate(
    design: Design,
    scenario: str,
    *,
    engine: str = "float",
    reference: float | None = None,
    flow_lpm: float | None = None,
    ideal: bool = False,
    seed: int = 0,
    parameters: Parameters | None = None,
    case: str | None = None,
    surroundings: Surroundings = STILL,
) -> Simulation:
    """One run of the loop around the twin. `ideal` means no noise, tones or leak, and 16-bit converters.

    `parameters` are as for `verify`. `case` names one of the rig's cases, to stand in for its plant. The run lasts
    until the `surroundings` have stopped changing, and the loop has had time to settle after that.
    """
    flow_lpm = _first_flow(design := as_design(design), flow_lpm, surroundings)
    plan = _scenario_at(design, scenario, reference, flow_lpm, case, MAX_SETTLING_SAMPLES)
    model = twin_of(design, flow_lpm, ideal, case, surroundings)
    changing = _changing_samples(design.rig, surroundings)
    return _run(design, plan, make_engine(design, engine, parameters), model, ideal, seed, changing)


def _first_flow(design: Design, flow_lpm: float | None, surroundings: Surroundings) -> float | None:
    return next(iter(surroundings.flows_lpm), design.flow_lpm if flow_lpm is None else flow_lpm)


def _reading(rig: Rig, flow_lpm: float | None, case: str | None) -> float:
    return metered_value(rig, flow_lpm, case) * (1 + rig.twin.meter_error)


def _scenario_at(
    design: Design, name: str, reference: float | None, flow_lpm: float | None, case: str | None, most_samples: int
) -> Scenario:
    plant = case_plant(design.rig, case, flow_lpm)
    return Scenario(design, name, reference, plant, most_samples, _reading(design.rig, flow_lpm, case))


def _changing_samples(rig: Rig, surroundings: Surroundings) -> int:
    times = {"--over": surroundings.over_s, "--pull-meter": surroundings.meter_pulled_s}
    flag, seconds = max(((flag, time) for flag, time in times.items() if time < math.inf), key=lambda pair: pair[1])
    if seconds * rig.sample_rate_hz > MAX_SWEEP_SAMPLES:
        raise InputError(
            f"{flag}: a simulation holds {MAX_SWEEP_SAMPLES:,} samples, which is "
            f"{MAX_SWEEP_SAMPLES / rig.sample_rate_hz:g} s of this rig. Shorten it, or use `coanda virtual-board`."
        )
    return math.ceil(seconds * rig.sample_rate_hz)


def stable_loop(
    design: Design, flow_lpm: float | None, case: str | None, ideal: bool, seed: int, surroundings: Surroundings = STILL
) -> Loop:
    """The twin and its converters, for a job that gives the references itself and needs a loop that settles."""
    flow_lpm = _first_flow(design, flow_lpm, surroundings)
    law = design.law.at(_reading(design.rig, flow_lpm, case))
    if closed_loop_radius(case_plant(design.rig, case, flow_lpm), law.feedback) >= 1:
        raise CheckError(
            "The loop is unstable on this plant, so it can follow no demand. Design for this flow or case."
        )
    return Loop(design.rig, twin_of(design, flow_lpm, ideal, case, surroundings), ideal, seed)


def previews(design: Design, flow_lpm: float | None = None, reference: float | None = None) -> dict[str, Simulation]:
    """Quick, noise-free runs for a report, by scenario. A slow loop may not finish them."""
    flow_lpm = _first_flow(design, flow_lpm, STILL)
    plans = [
        _scenario_at(design, name, reference, flow_lpm, None, _PREVIEW_SAMPLES) for name in scenarios_for(design)[:2]
    ]
    model = twin_of(design, flow_lpm, ideal=True)
    return {plan.name: _run(design, plan, Reference(design), model, True, 0) for plan in plans}


def _noise_makes_the_overshoot(trace: Trace, reference: float) -> bool:
    noise = noise_in_tail(trace.output[trace.time_s >= 0])
    return figures_of_step(trace.time_s, trace.output, noise, reference, 0.0)["overshoot_percent"] is None


def _run(
    design: Design, plan: Scenario, engine: Engine, model: TwinModel, ideal: bool, seed: int, changing_samples: int = 0
) -> Simulation:
    loop = Loop(design.rig, model, ideal, seed)
    play(plan.stimulus(loop), engine)
    if changing_samples:
        play(plan.going_on(loop, changing_samples + plan.samples - loop.samples), engine)
    trace, warnings = loop.trace(), []
    figures = plan.figures(trace)
    # A run that ends soon after it last left the band may only be between two excursions. It must stay as long again.
    key = "settling_ms" if plan.name == "step" else "recovery_ms"
    if not changing_samples and (settled_ms := figures[key]) and (left_s := 2e-3 * settled_ms - trace.time_s[-1]) > 0:
        play(plan.going_on(loop, math.ceil(left_s * design.rig.sample_rate_hz)), engine)
        trace = loop.trace()
        figures[key] = settled_ms if plan.figures(trace)[key] == settled_ms else None
    if figures[key] is None:
        warnings.append(
            f"The output does not stay within {100 * BAND:g} %, so there is no {key.removesuffix('_ms')} time."
            + ("" if ideal else " If noise is the cause, --ideal gives the time without it.")
        )
    if plan.name == "step" and not ideal and _noise_makes_the_overshoot(trace, plan.reference):
        warnings.append("The overshoot may be only a peak of the noise. --ideal gives it without the noise.")
    if model.added_delay_samples:
        warnings.append(
            f"The plant's delay is too short for the twin, which adds {model.added_delay_samples:g} sample."
        )
    if not plan.stable:
        warnings.append("The loop is unstable at this flow.")
    if isinstance(trace, MeteredTrace) and design.law.schedule:
        first, last = design.law.schedule.readings[[0, -1]]
        if (lost := (trace.second_channel < first) | (trace.second_channel >= last)).any():
            warnings.append(
                f"From {1e3 * trace.time_s[lost][0]:.4g} ms the meter read outside the schedule, so the fallback "
                "controller took over."
            )
    if plan.cut_short:
        warnings.append(f"The loop is slow for its sample rate, so the run stops at {MAX_SETTLING_SAMPLES} samples.")
    return Simulation(trace, figures, warnings)
