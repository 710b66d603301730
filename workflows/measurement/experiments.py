"""One experiment at a time, with the board's own limits and table."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, adding, blaming
from coanda.contract.interruptions import Postponed
from coanda.contract.progress import Progress, no_progress
from coanda.design.identification import carrier_response, dynamics, fit_curve
from coanda.design.lti.step_figures import Bounds, RunningMean
from coanda.design.recordings import read_recording
from coanda.host import Board, Capture, Experiments
from coanda.host.excitation.exciter import MAX_SAMPLES
from coanda.host.excitation.experiments import require_carrier
from coanda.signals.capture import NamedColumns, joined
from coanda.signals.capture_files import check_capture_path, write_table
from coanda.signals.tones import Tone

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs, check_positive, check_writable
from ..board.loading import AnyPort, connected
from ..controller.preparation import prepare_file
from ..identification import campaign
from ..identification.drive_range import DriveRange, find_drive_range
from ..partial_results import save_part, telling_what_is_kept
from ..results import Result
from .loop_margins import LoopMeasured, measure_loop
from .mean_step import MAX_RUNS, StepAverage, final_level, why_not_timed
from .open_loop import OpenLoopSweep, SineDrive, boost_at
from .stepped_sine import response_columns, scaled

EXPERIMENTS = ("ramp", "carrier", "response", "noise", "step", "loop")


@dataclass(frozen=True)
class Measured(Result):
    file: Path
    warnings: list[str] = field(default_factory=list, kw_only=True)
    unit: str = field(default="", kw_only=True)  # the sensor's


@dataclass(frozen=True)
class MeasuredNoise(Measured):
    mean: float
    rms: float
    closed_loop: bool = False


@dataclass(frozen=True)
class MeasuredStep(Measured):
    """A figure is None if the record does not show it, and then a warning says why."""

    final: float
    final_uncertainty: float | None = None  # a standard deviation
    runs: int = 1
    rise_ms: float | None = None
    settling_ms: float | None = None
    overshoot_percent: float | None = None
    bounds: dict[str, Bounds] = field(default_factory=dict)  # the least and the most that each figure may be
    undershoot_percent: float | None = None


@dataclass(frozen=True)
class MeasuredRamp(Measured):
    gain_per_volt: float
    rises_to_v: float
    curve_error_percent: float


@dataclass(frozen=True)
class MeasuredCarrier(Measured):
    recommended_carrier_hz: float


@dataclass(frozen=True)
class MeasuredResponse(Measured):
    tones: int
    lowest_snr_db: float


# The columns to save, and how to sum them up. Saving comes first, so that a failed fit loses nothing.
_Unsaved = tuple[NamedColumns, Callable[[Path], Measured]]


def measure(
    experiment: str,
    file: AnyPath,
    *,
    seconds: float | None = None,
    table: bool | None = None,
    compensate: AnyPath | None = None,
    rig: AnyPath | None = None,
    flow: float | None = None,
    max_output: float | None = None,
    at: Sequence[float] | None = None,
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
    check_not_inputs({"FILE": [file]}, rig, compensate)
    check_capture_path(file := Path(file), 0)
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
            prepared = prepare_file(rig, progress, flow, board.hardware) if rig else None
            check_not_inputs({"FILE": [file]}, *(prepared.named_files if prepared else ()))
            return measure_loop(
                board, file, prepared, seconds, Path(out), progress, max_output, () if at is None else at
            )
        if experiment == "noise" and board.status().running:
            return _noise_in_loop(board, file, seconds, progress)
        origin = board.origin()
        single = _Single(board, _Choices(seconds, table, compensate, max_output, int(runs)), progress)
        with telling_what_is_kept(lambda: save_part(file, single.so_far(), origin)), single.experiments:
            columns, summarise = getattr(single, experiment)()
            single.come_to_rest()
        with Postponed():
            write_table(file, columns, origin)
    with adding(f"The measurement is saved in {file}."):
        found, narrowed = summarise(file), single.drive_range.warnings if single.drive_range else []
        return replace(found, warnings=narrowed + found.warnings, unit=origin.unit)


def _noise_in_loop(board: Board, file: Path, seconds: float | None, progress: Progress) -> MeasuredNoise:
    """What the loop leaves of the noise. Nothing is added, and nothing is stopped."""
    seconds, parts = seconds or campaign.NOISE_S * dynamics.time_scale(board.sample_rate_hz), list[Capture]()
    if seconds * board.sample_rate_hz > MAX_SAMPLES:
        raise InputError(f"--seconds: an experiment holds {MAX_SAMPLES} samples at most. Use `coanda capture`.")

    def look(part: Capture, done: float) -> None:
        watcher.check()
        parts.append(part)
        progress("Recording the noise", done)

    origin, samples = board.origin(), max(round(seconds * board.sample_rate_hz), 1)
    watcher = board.loop.watch("The measurement")
    with (
        telling_what_is_kept(lambda: save_part(file, asdict(joined(parts)) if parts else {}, origin)),
        board.loop.stream() as stream,
    ):
        capture = stream.acquire(samples, look)
    with Postponed():
        write_table(file, asdict(capture), origin)
    return MeasuredNoise(
        file,
        float(np.nanmean(capture.measured)),
        float(np.nanstd(capture.measured)),
        closed_loop=True,
        unit=origin.unit,
    )


def _summed_up(file: Path, measured: np.ndarray, average: StepAverage, initial: float, unit: str) -> MeasuredStep:
    final = final_level(measured)
    found = MeasuredStep(file, final.value, final.uncertainty, average.runs)
    if why := why_not_timed(final, initial, unit):
        return replace(found, warnings=[why])
    figures = average.figures(final.value, initial)
    cure = ["--runs N repeats the step, and averages."] * figures.is_noisy
    warnings = [" ".join([*figures.doubts.values(), *cure])] if figures.doubts else []
    return MeasuredStep.of(found, **figures, bounds=figures.bounds, warnings=warnings)


@dataclass(frozen=True)
class _Choices:
    seconds: float | None
    table: bool | None
    compensate: AnyPath | None
    max_output: float | None
    runs: int


class _Single:
    def __init__(self, board: Board, choices: _Choices, progress: Progress) -> None:
        self._board, self._choices, self._progress = board, choices, progress
        self.experiments = Experiments(board, progress)
        self.so_far: Callable[[], NamedColumns] = self.experiments.recorded_so_far
        self._scale = dynamics.time_scale(board.sample_rate_hz)
        self.drive_range: DriveRange | None = None

    def _find_drive_range(self, table: bool) -> DriveRange:
        self.drive_range = find_drive_range(
            self._board, self.experiments, self.experiments.limits_v, table, self._choices.max_output, self._progress
        )
        return self.drive_range

    def come_to_rest(self) -> None:
        if self.drive_range:
            self.experiments.move(self.drive_range.rest_v, 0.0, table=self.drive_range.table)

    def _seconds(self, usual: float) -> float:
        return self._choices.seconds or usual * self._scale

    def noise(self) -> _Unsaved:
        capture = self.experiments.noise(self._seconds(campaign.NOISE_S))
        return asdict(capture), lambda file: MeasuredNoise(
            file, float(np.nanmean(capture.measured)), float(np.nanstd(capture.measured))
        )

    def step(self) -> _Unsaved:
        drive_range = self._find_drive_range(self._choices.table is not False)
        level = drive_range.step_level_v(self.experiments, campaign.working_level_v(*drive_range.limits_v))
        seconds, runs, board = self._seconds(campaign.STEP_S), self._choices.runs, self._board
        record = partial(self.experiments.step, drive_range.rest_v, level, seconds, table=drive_range.table)
        average = StepAverage(first := record(), board.sample_rate_hz, board.carrier_hz)
        means = {name: RunningMean(len(first.time_s)) for name in vars(first) if name != "time_s"}

        def columns() -> NamedColumns:
            return {"time_s": first.time_s} | {name: mean.with_gaps for name, mean in means.items()}

        self.so_far = columns
        for done in range(runs):
            if done:
                self._progress("Repeating the step", done / runs)
                with self.experiments.trying():
                    average.add(run := record())
            for name, mean in means.items():
                mean.add(getattr(run if done else first, name))
        initial = float(np.interp(drive_range.rest_v, drive_range.levels_v, drive_range.outputs))
        return columns(), lambda file: _summed_up(file, means["measured"].with_gaps, average, initial, board.unit)

    def ramp(self) -> _Unsaved:
        found, seconds = self._find_drive_range(bool(self._choices.table)), self._seconds(2 * campaign.RAMP_S)
        capture = self.experiments.ramp(*found.limits_v, seconds, settle_s=found.settle_s, table=found.table)

        def summary(file: Path) -> MeasuredRamp:
            fit = fit_curve(capture.control_v, capture.measured, found.limits_v)
            return MeasuredRamp(file, fit.gain, fit.curve.high, fit.error_percent)

        return asdict(capture), summary

    def carrier(self) -> _Unsaved:
        band = campaign.sweep_range_hz(self._board.carrier_hz, self._board.hardware.drive_rate_hz)
        require_carrier(self._board.carrier_hz)
        drive_range, seconds = self._find_drive_range(table=False), self._seconds(campaign.SWEEP_S)
        level = drive_range.sweep_level_v(
            self.experiments, campaign.working_level_v(*drive_range.limits_v), band, seconds
        )
        carrier_hz, capture = self.experiments.carrier_sweep(level, *band, seconds, settle_s=drive_range.settle_s)
        return asdict(capture) | {"carrier_hz": carrier_hz}, lambda file: MeasuredCarrier(
            file, carrier_response(carrier_hz, capture.measured).recommended_hz
        )

    def response(self) -> _Unsaved:
        board, boost = self._board, self._compensation()

        def source(frequency_hz: float) -> Tone:
            gain = boost(frequency_hz) or 1.0
            return scaled(drive.tone(frequency_hz, gain)[0], gain / board.units_per_volt)

        def columns() -> NamedColumns:
            return response_columns(sweep.response, (tone.coherence for tone in sweep.tones)) if sweep.tones else {}

        sweep, self.so_far = OpenLoopSweep(board, source, self._progress, boost), columns
        if not sweep.first_hz:
            raise InputError(
                f"{self._choices.compensate}: does not sweep past the board's carrier on both sides. Run `coanda "
                "measure carrier` again."
            )
        found = self._find_drive_range(self._choices.table is not False)
        room, most_s = found.sine_headroom(found.settle_s), self._choices.seconds
        drive = SineDrive(
            self.experiments, found.limits_v, room, found.settle_s, self._scale, found.table, most_s=most_s
        )
        sweep.run()
        return columns(), lambda file: MeasuredResponse(file, len(sweep.tones), float(sweep.response.snr_db.min()))

    def _compensation(self) -> Callable[[float], float | None]:
        """What each tone is to be enlarged by, or None where it must be left out."""
        if (path := self._choices.compensate) is None:
            return lambda _: 1.0
        sweep = read_recording(path)
        with blaming(Path(path)):
            found = carrier_response(sweep.channel("carrier_hz").values, sweep.channel("measured").values)
        return partial(boost_at, found, self._board.carrier_hz)
