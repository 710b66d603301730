"""One experiment at a time, with the board's own limits and table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, adding, blaming
from coanda.contract.files import as_path
from coanda.contract.parameter_file import AnyController, read_controller
from coanda.contract.progress import Postponed, Progress, no_progress
from coanda.design.identification import carrier_response, fit_curve
from coanda.design.recordings import read_recording
from coanda.host import Board, Capture, Experiments
from coanda.host.excitation.exciter import MAX_SAMPLES
from coanda.host.excitation.experiments import require_carrier
from coanda.reports.records import step_page
from coanda.signals.capture import NamedColumns, joined
from coanda.signals.capture_files import check_capture_path, write_table
from coanda.signals.tones import Tone

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs, check_positive, check_writable, numbers_in
from ..board.loading import AnyPort, connected
from ..controller.preparation import prepare_file
from ..outputs import save_part, telling_what_is_kept
from .drive_range import find_drive_range
from .loop_margins import LoopMeasured, measure_loop
from .mean_step import MAX_RUNS, StepAverage, final_level, repeated_steps, why_not_timed
from .plan import OpenLoopSweep, Plan, boost_at, noise_s, usual_tones_hz
from .results import Measured, MeasuredCarrier, MeasuredNoise, MeasuredRamp, MeasuredResponse, MeasuredStep
from .spot_frequencies import MOST_SPOT_FREQUENCIES
from .stepped_sine import response_columns, scaled

EXPERIMENTS = ("ramp", "carrier", "response", "noise", "step", "loop")


# The columns to save, and how to sum them up. Saving comes first, so that a failed fit loses nothing.
_Unsaved = tuple[NamedColumns, Callable[[Path], Measured]]


def measure(
    experiment: str,
    file: AnyPath,
    *,
    seconds: float | None = None,
    table: bool | None = None,
    compensate: AnyPath | None = None,
    rig: AnyController | None = None,
    flow: float | None = None,
    max_output: float | None = None,
    at: Sequence[float] | str | None = None,
    runs: int = 1,
    port: AnyPort = None,
    out: AnyPath = DEFAULT_OUT,
    progress: Progress = no_progress,
) -> Measured | LoopMeasured:
    """Run one experiment, and save it as .csv, .npz or .mat.

    "loop" needs a running loop, "noise" takes the loop as it finds it, and the others need a stopped board.
    After a stop or Ctrl-C it saves what it has, and then raises. `max_output` is as for `identify`.
    `at` is for a loop: frequencies in Hz at which to measure the sensitivity too. `runs` is for a step: how many to
    average.
    """
    if experiment not in EXPERIMENTS:
        raise InputError(f"There is no experiment {experiment!r}. Choose from: {', '.join(EXPERIMENTS)}.")
    check_positive("--seconds", seconds)
    check_positive("--max-output", max_output)
    file, source = as_path(file, "file"), None if rig is None else read_controller(rig, "rig")
    check_not_inputs({"FILE": [file]}, source.name if source else None, compensate)
    check_capture_path(file, 0)
    at_hz = numbers_in("--at", at, ",", MOST_SPOT_FREQUENCIES, "50,120")
    if experiment == "loop" and (table is not None or compensate):
        raise InputError("--table, --no-table and --compensate are for experiments in open loop. Leave them out.")
    if (rig and experiment != "loop") or (flow is not None and not rig):
        raise InputError("--rig is for `measure loop`, and --flow says which flow its design is for. Leave them out.")
    if at is not None and experiment != "loop":
        raise InputError("--at is for `measure loop`. Leave it out.")
    if runs != 1 and not (experiment == "step" and 1 <= runs <= MAX_RUNS and runs == int(runs)):
        raise InputError(f"--runs: is for `measure step`, and must be a whole number from 1 to {MAX_RUNS}.")
    with connected(port) as board:
        if experiment == "loop":
            if Path(out) != DEFAULT_OUT:
                check_writable(Path(out))
            prepared = prepare_file(source, progress, flow, board.hardware) if source else None
            check_not_inputs({"FILE": [file]}, *(prepared.named_files if prepared else ()))
            return measure_loop(board, file, prepared, seconds, Path(out), progress, max_output, at_hz)
        if experiment == "noise" and board.status().running:
            return _noise_in_loop(board, file, seconds or noise_s(board), progress)
        origin, single = board.origin(), _Single(board, seconds, table, compensate, max_output, int(runs), progress)
        with telling_what_is_kept(lambda: save_part(file, single.so_far(), origin)), single.experiments:
            columns, summarise = single.run(experiment)
        with Postponed():
            write_table(file, columns, origin)
    with adding(f"The measurement is saved in {file}."):
        found = summarise(file)
        return replace(found, warnings=single.warnings + found.warnings, unit=origin.unit)


def _noise_in_loop(board: Board, file: Path, seconds: float, progress: Progress) -> MeasuredNoise:
    """What the loop leaves of the noise. Nothing is added, and nothing is stopped."""
    if seconds * board.sample_rate_hz > MAX_SAMPLES:
        raise InputError(f"--seconds: an experiment holds {MAX_SAMPLES} samples at most. Use `coanda capture`.")
    origin, watcher, parts = board.origin(), board.loop.watch("The measurement"), list[Capture]()

    def look(part: Capture, done: float) -> None:
        watcher.check()
        parts.append(part)
        progress("Recording the noise", done)

    with (
        telling_what_is_kept(lambda: save_part(file, joined(parts) if parts else {}, origin)),
        board.loop.stream() as stream,
    ):
        capture = stream.acquire(max(round(seconds * board.sample_rate_hz), 1), look)
    with Postponed():
        write_table(file, capture, origin)
    return replace(_noise_in(capture, file), closed_loop=True, unit=origin.unit)


def _noise_in(capture: Capture, file: Path) -> MeasuredNoise:
    return MeasuredNoise(
        file, float(np.nanmean(capture.measured)), float(np.nanstd(capture.measured)), page=capture.describe
    )


def _summed_up(average: StepAverage, initial: float, unit: str, file: Path) -> MeasuredStep:
    final = final_level(average.columns()["measured"])
    page = partial(step_page, average.filtered, initial, final.value, unit)
    found = MeasuredStep(file, final.value, final.uncertainty, average.runs, page=page)
    if why := why_not_timed(final, initial, unit):
        return replace(found, warnings=[why])
    figures = average.figures(final.value, initial)
    cure = ["--runs N repeats the step, and averages."] * figures.is_noisy
    warnings = [" ".join([*figures.doubts.values(), *cure])] if figures.doubts else []
    return MeasuredStep.of(found, **figures, bounds=figures.bounds, warnings=warnings, page=partial(page, figures))


@dataclass
class _Single:
    """One experiment on a stopped board, with the arguments of `measure`."""

    board: Board
    seconds: float | None
    table: bool | None
    compensate: AnyPath | None
    max_output: float | None
    runs: int
    progress: Progress

    def __post_init__(self) -> None:
        self.experiments, self.warnings = Experiments(self.board, self.progress), list[str]()
        self.so_far: Callable[[], NamedColumns] = self.experiments.recorded_so_far

    def run(self, experiment: str) -> _Unsaved:
        board, experiments, boost = self.board, self.experiments, self._boost(experiment)
        if experiment == "noise":
            capture = experiments.noise(self.seconds or noise_s(board))
            return capture, partial(_noise_in, capture)
        if experiment == "carrier":
            require_carrier(board.carrier_hz)
        table = experiment != "carrier" and (experiment != "ramp" if self.table is None else self.table)
        found = find_drive_range(board, experiments, board.limits_v, table, self.max_output, self.progress)
        plan, self.warnings = Plan(board, experiments, found), found.warnings
        if experiment == "step":
            unsaved = self._step(plan, float(np.interp(found.rest_v, found.levels_v, found.outputs)))
        elif experiment == "response":
            unsaved = self._response(plan, boost)
        else:
            unsaved = self._ramp(plan) if experiment == "ramp" else self._carrier(plan)
        plan.rest()
        return unsaved

    def _step(self, plan: Plan, initial: float) -> _Unsaved:
        step = plan.step(self.seconds or plan.step_s)

        def record(done: int) -> Capture:
            if not done:
                return step()
            self.progress("Repeating the step", done / self.runs)
            with self.experiments.trying():
                return step()

        for average in repeated_steps(self.board, record, self.runs):
            self.so_far = average.columns
        return average.columns(), partial(_summed_up, average, initial, self.board.unit)

    def _ramp(self, plan: Plan) -> _Unsaved:
        capture = plan.ramp(*plan.limits_v, self.seconds or 2 * plan.ramp_s)

        def summary(file: Path) -> MeasuredRamp:
            fit = fit_curve(capture.control_v, capture.measured, plan.limits_v)
            return MeasuredRamp(file, fit.gain, fit.curve.high, fit.error_percent)

        return capture, summary

    def _carrier(self, plan: Plan) -> _Unsaved:
        carrier_hz, capture = plan.carrier_sweep(self.seconds)
        return capture | {"carrier_hz": carrier_hz}, lambda file: MeasuredCarrier(
            file, carrier_response(carrier_hz, capture.measured).recommended_hz
        )

    def _response(self, plan: Plan, boost: Callable[[float], float | None]) -> _Unsaved:
        sine = plan.sines(most_s=self.seconds)

        def source(frequency_hz: float) -> Tone:
            gain = boost(frequency_hz) or 1.0
            return scaled(sine(frequency_hz, gain)[0], gain / self.board.units_per_volt)

        def columns() -> NamedColumns:
            return response_columns(sweep.response, (tone.coherence for tone in sweep.tones)) if sweep.tones else {}

        sweep, self.so_far = OpenLoopSweep(self.board, source, self.progress, boost), columns
        sweep.run()
        return columns(), lambda file: MeasuredResponse(file, len(sweep.tones), float(sweep.response.snr_db.min()))

    def _boost(self, experiment: str) -> Callable[[float], float | None]:
        """What each tone is to be enlarged by, or None where it must be left out."""
        if (path := self.compensate) is None or experiment != "response":
            return lambda _: 1.0
        sweep = read_recording(path)
        with blaming(Path(path)):
            found = carrier_response(sweep.channel("carrier_hz").values, sweep.channel("measured").values)
            boost = partial(boost_at, found, self.board.carrier_hz)
            if not any(map(boost, usual_tones_hz(self.board)[1])):
                raise InputError(
                    "does not sweep past the board's carrier on both sides. Run `coanda measure carrier` again."
                )
        return boost
