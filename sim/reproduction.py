"""The paper's experiments, repeated on the twin with the RTL in the loop."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from coanda.contract.bank import parameters_id
from coanda.contract.progress import Progress
from coanda.design.controller import analysis
from coanda.design.controller.design import Design
from coanda.design.controller.lqg import design_lqg
from coanda.design.lti.system import Array, Complex
from coanda.design.lti.time_response import ensemble_average, paper_filter, recovery_times
from coanda.design.plant.cases import angle_grid
from coanda.design.quantise import quantise
from coanda.design.synthesis import design_controller
from coanda.hdl.verilog import core_verilog

from .loop import Loop, Trace, play
from .response_times import ResponseTime, response_times
from .rtl.stepper import CompiledCore, compile_stepper
from .scenarios import paper_rig
from .twin import twin_model

NOISE_RATIOS = (1e-1, 1e0, 1e1, 1e2, 1e4)  # W/V; the paper chose 10
STEP_PA, HELD_PA = 74.0, 50.0
STEP_RUNS, DISTURBANCE_RUNS = 50, 300
HELD_FLOWS_LPM = range(15, 59)
TIMED_FLOWS_LPM = (30, 35, 40, 45, 50)
_SAMPLES = 1250  # 25 ms
_RINGING_SAMPLES = 350  # the narrow notch rings at the end of a record


@dataclass(frozen=True)
class Recovery:
    """One point of the loop-transfer-recovery sweep. `noise_ratio` is None for the LQR limit."""

    noise_ratio: float | None
    margins: analysis.Margins
    sensitivity: Complex


@dataclass(frozen=True)
class Averaged:
    time_s: Array
    raw: Array
    filtered: Array
    control_v: Array


@dataclass(frozen=True)
class Held:
    flow_lpm: int
    output: float
    control_v: float


@dataclass(frozen=True)
class Reproduction:
    design: Design
    parameters_id: str
    frequency_hz: Array
    sweep: list[Recovery]
    step: Averaged
    held: list[Held]
    closed: Averaged
    open: Averaged
    closed_ms: list[float]  # at TIMED_FLOWS_LPM
    open_ms: list[float]
    scheduled: Sequence[ResponseTime] = ()  # our extension, at the same flows


def first_reach_ms(time_s: Array, output: Array) -> float:
    """When a falling output first reaches the undeflected level."""
    return float(1e3 * time_s[(time_s >= 0) & (output <= 0)][0])


def _sweep(design: Design, angles: Array) -> list[Recovery]:
    """The loop at each ratio of noises, without the delay, as the paper draws it."""
    plant, rate, table = design.plant.varied(1.0, 0), design.rig.sample_rate_hz, design.rig.controller
    found = []
    for ratio in NOISE_RATIOS:
        lqg = design_lqg(plant, table.model_copy(update={"sensor_noise": 1 / ratio, "integral_noise": 100 / ratio}))
        feedback = lqg.law().feedback
        found.append(
            Recovery(
                ratio,
                analysis.margins(plant, feedback, rate),
                1 / (1 + plant.response(angles) * feedback.response(angles)),
            )
        )
    limit = lqg.state_feedback_loop
    margins = analysis.loop_margins(limit.response, angle_grid([limit.poles], 0), rate)
    return [*found, Recovery(None, margins, 1 / (1 + limit.response(angles)))]


class _PaperRig:
    def __init__(self, design: Design) -> None:
        self._design, parameters = design, quantise(design).parameters
        self.parameters_id = parameters_id(parameters)
        self._library = compile_stepper({"core.v": core_verilog(parameters)}, 1)

    def run(self, before: tuple, after: tuple, seed: int | None, flow_lpm: float | None = None) -> Trace:
        """One run's trace. `before` and `after` are Loop.run's arguments around the event. No seed means no noise."""
        rig, core = self._design.rig, CompiledCore(self._library, 1)
        loop = Loop(rig, twin_model(rig, flow_lpm, seed is None), seed is None, seed or 0)
        play(loop.run(*before), core)
        loop.mark_event()
        play(loop.run(*after), core)
        return loop.trace()

    def averaged(self, before: tuple, after: tuple, runs: int, stage: str, progress: Progress) -> Averaged:
        traces = []
        for seed in range(runs):
            progress(stage, seed / runs)
            traces.append(self.run(before, after, seed))
        raw, control = (
            ensemble_average(getattr(trace, name) for trace in traces) for name in ("measured", "control_v")
        )
        filtered, kept = paper_filter(raw, self._design.rig.sample_rate_hz), slice(-_RINGING_SAMPLES)
        return Averaged(traces[0].time_s[kept], raw[kept], filtered[kept], control[kept])

    def recovery_ms(self, flow_lpm: float) -> float | None:
        """Once half of the control is taken away."""
        half_v = self.run((_SAMPLES, HELD_PA), (2 * _SAMPLES, HELD_PA), None, flow_lpm).control_v[-1] / 2
        trace = self.run((2 * _SAMPLES, HELD_PA), (_SAMPLES, HELD_PA, -half_v), None, flow_lpm)
        return recovery_times(trace.time_s, trace.output, HELD_PA, HELD_PA / 2)["recovery_ms"]


def reproduce(progress: Progress, scheduled: Design | None = None) -> Reproduction:
    """`scheduled` is a design for the same rig with a flow meter, to time beside the paper's."""
    progress("Designing, and compiling the RTL", None)
    design = design_controller(paper_rig())
    rig, bench, frequency = design.rig, _PaperRig(design), np.geomspace(1, 5000, 800)
    steady_v = HELD_PA / rig.sensor.units_per_volt / design.plant.dc_gain
    holding, without_feedforward = (
        (_SAMPLES, HELD_PA),
        (_SAMPLES, HELD_PA, -(rig.controller.feedforward or 0) * steady_v),
    )
    open_holding, open_released = (_SAMPLES // 2, 0.0, steady_v, True), (_SAMPLES, 0.0, 0.0, True)

    step = bench.averaged((_RINGING_SAMPLES, 0.0), (_SAMPLES, STEP_PA), STEP_RUNS, "Step, 0 to 74 Pa", progress)
    held = list[Held]()
    for flow in HELD_FLOWS_LPM:
        progress("Holding 50 Pa over flow", len(held) / len(HELD_FLOWS_LPM))
        trace = bench.run((2 * _SAMPLES, HELD_PA), (4 * _SAMPLES, HELD_PA), flow, flow)
        held.append(
            Held(flow, *(float(values[trace.time_s >= 0].mean()) for values in (trace.measured, trace.control_v)))
        )
    closed = bench.averaged(holding, without_feedforward, DISTURBANCE_RUNS, "Input disturbance, closed loop", progress)
    opened = bench.averaged(open_holding, open_released, STEP_RUNS, "Input disturbance, open loop", progress)

    progress("Response times over flow", None)
    closed_ms, open_ms = [], []
    for flow in TIMED_FLOWS_LPM:
        closed_ms.append(bench.recovery_ms(flow) or np.nan)
        trace = bench.run(open_holding, open_released, None, flow)
        open_ms.append(first_reach_ms(trace.time_s, trace.output))
    sweep = _sweep(design, 2 * np.pi * frequency / rig.sample_rate_hz)
    extension = response_times(scheduled, list(TIMED_FLOWS_LPM)) if scheduled else []
    return Reproduction(
        design, bench.parameters_id, frequency, sweep, step, held, closed, opened, closed_ms, open_ms, extension
    )
