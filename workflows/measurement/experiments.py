"""One experiment at a time, with the board's own limits and table."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, adding, blaming
from coanda.contract.interruptions import Postponed
from coanda.contract.progress import Progress, no_progress
from coanda.design.identification import carrier_response, dynamics, fit_curve
from coanda.design.recordings import read_recording
from coanda.host import Board, Capture, Experiments
from coanda.host.capture.files import check_capture_path, write_table
from coanda.host.capture.stream import joined
from coanda.host.excitation.exciter import MAX_SAMPLES
from coanda.host.excitation.experiments import require_carrier
from coanda.host.excitation.tones import Tone
from coanda.host.monitor import watch_for_stops

from ..arguments import DEFAULT_OUT, AnyPath, check_positive, check_writable
from ..board.loading import AnyPort, connected
from ..controller.preparation import prepare_file
from ..identification import campaign
from ..identification.analysis import response_of
from ..identification.drive_range import DriveRange, find_drive_range
from ..identification.store import Record
from ..partial_results import save_part, telling_what_is_kept
from ..results import Result
from .loop_margins import LoopMeasured, measure_loop

_SETTLE_S = 0.03
_DEPTH = 0.375  # of the range: the paper's 0.3 V in 0.8 V


EXPERIMENTS = ("ramp", "carrier", "response", "noise", "step", "loop")


@dataclass(frozen=True)
class Measured(Result):
    file: Path
    warnings: list[str] = field(default_factory=list, kw_only=True)


@dataclass(frozen=True)
class MeasuredNoise(Measured):
    mean: float
    rms: float
    closed_loop: bool = False


@dataclass(frozen=True)
class MeasuredStep(Measured):
    final: float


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
Outcome = tuple[Record, Callable[[Path], Measured]]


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
    port: AnyPort = None,
    out: AnyPath = DEFAULT_OUT,
    progress: Progress = no_progress,
) -> Measured | LoopMeasured:
    """Run one experiment, and save it as .csv, .npz or .mat.

    "loop" needs a running loop, "noise" takes the loop as it finds it, and the others need a stopped board.
    After a stop or Ctrl-C it saves what it has, and then raises. `max_output` is as for `identify`.
    """
    if experiment not in EXPERIMENTS:
        raise InputError(f"There is no experiment {experiment!r}. Choose from: {', '.join(EXPERIMENTS)}.")
    check_positive("--seconds", seconds)
    check_positive("--max-output", max_output)
    check_capture_path(file := Path(file), 0)
    if experiment == "loop" and (table is not None or compensate):
        raise InputError("--table, --no-table and --compensate are for experiments in open loop. Leave them out.")
    if (rig and experiment != "loop") or (flow is not None and not rig):
        raise InputError("--rig is for `measure loop`, and --flow says which flow its design is for. Leave them out.")
    with connected(port) as board:
        if experiment == "loop":
            if Path(out) != DEFAULT_OUT:
                check_writable(Path(out))
            prepared = prepare_file(rig, progress, flow, board.hardware) if rig else None
            return measure_loop(board, file, prepared, seconds, Path(out), progress, max_output)
        if experiment == "noise" and board.status().running:
            return _noise_in_loop(board, file, seconds, progress)
        origin = board.origin()
        single = _Single(board, _Choices(seconds, table, compensate, max_output), progress)
        with telling_what_is_kept(lambda: save_part(file, single.so_far(), origin)), single.experiments:
            columns, summarise = getattr(single, experiment)()
            single.come_to_rest()
        with Postponed():
            write_table(file, columns, origin)
    with adding(f"The measurement is saved in {file}."):
        return replace(summarise(file), warnings=single.drive_range.warnings if single.drive_range else [])


def _noise_in_loop(board: Board, file: Path, seconds: float | None, progress: Progress) -> MeasuredNoise:
    """What the loop leaves of the noise. Nothing is added, and nothing is stopped."""
    seconds, parts = seconds or campaign.NOISE_S * dynamics.time_scale(board.sample_rate_hz), list[Capture]()
    if seconds * board.sample_rate_hz > MAX_SAMPLES:
        raise InputError(f"--seconds: an experiment holds {MAX_SAMPLES} samples at most. Use `coanda capture`.")
    watcher, origin = watch_for_stops(board, "The measurement"), board.origin()
    with telling_what_is_kept(lambda: save_part(file, asdict(joined(parts)) if parts else {}, origin)):
        with closing(board.stream(seconds)) as pieces:
            for part in pieces:
                watcher.check()
                parts.append(part)
                progress("Recording the noise", part.time_s[-1] / seconds)
    capture = joined(parts)
    with Postponed():
        write_table(file, asdict(capture), origin)
    return MeasuredNoise(
        file, float(np.nanmean(capture.measured)), float(np.nanstd(capture.measured)), closed_loop=True
    )


@dataclass(frozen=True)
class _Choices:
    seconds: float | None
    table: bool | None
    compensate: AnyPath | None
    max_output: float | None


class _Single:
    def __init__(self, board: Board, choices: _Choices, progress: Progress) -> None:
        self._board, self._choices, self._progress = board, choices, progress
        self.experiments = Experiments(board, progress)
        self.so_far: Callable[[], Record] = self.experiments.recorded_so_far
        self._scale = dynamics.time_scale(board.sample_rate_hz)
        self._settle_s = _SETTLE_S * self._scale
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

    def noise(self) -> Outcome:
        capture = self.experiments.noise(self._seconds(campaign.NOISE_S))
        return asdict(capture), lambda file: MeasuredNoise(
            file, float(np.nanmean(capture.measured)), float(np.nanstd(capture.measured))
        )

    def step(self) -> Outcome:
        drive_range = self._find_drive_range(self._choices.table is not False)
        level = drive_range.step_level_v(self.experiments, campaign.working_level_v(*drive_range.limits_v))
        capture = self.experiments.step(
            drive_range.rest_v, level, self._seconds(campaign.STEP_S), table=drive_range.table
        )
        return asdict(capture), lambda file: MeasuredStep(
            file, float(np.nanmean(capture.measured[len(capture.measured) // 2 :]))
        )

    def ramp(self) -> Outcome:
        limits, seconds = self._find_drive_range(bool(self._choices.table)).limits_v, self._seconds(2 * campaign.RAMP_S)
        capture = self.experiments.ramp(*limits, seconds, settle_s=self._settle_s, table=bool(self._choices.table))

        def summary(file: Path) -> MeasuredRamp:
            fit = fit_curve(capture.control_v, capture.measured, limits)
            return MeasuredRamp(file, fit.gain, fit.curve.high, fit.error_percent)

        return asdict(capture), summary

    def carrier(self) -> Outcome:
        band = campaign.sweep_range_hz(self._board.carrier_hz, self._board.hardware.drive_rate_hz)
        require_carrier(self._board.carrier_hz)
        drive_range, seconds = self._find_drive_range(table=False), self._seconds(campaign.SWEEP_S)
        level = drive_range.sweep_level_v(
            self.experiments, campaign.working_level_v(*drive_range.limits_v), band, seconds
        )
        carrier_hz, capture = self.experiments.carrier_sweep(level, *band, seconds, settle_s=self._settle_s)
        return asdict(capture) | {"carrier_hz": carrier_hz}, lambda file: MeasuredCarrier(
            file, carrier_response(carrier_hz, capture.measured).recommended_hz
        )

    def response(self) -> Outcome:
        hardware = self._board.hardware
        highest = dynamics.highest_tone_hz(hardware.sample_rate_hz, self._board.carrier_hz, hardware.drive_rate_hz)
        planned = dynamics.first_tones_hz(hardware.sample_rate_hz, highest)
        boosts = self._boosts(planned)
        planned, boosts = planned[np.isfinite(boosts)], boosts[np.isfinite(boosts)]
        drive_range = self._find_drive_range(self._choices.table is not False)
        (low, high), settle_s = drive_range.limits_v, max(self._settle_s, drive_range.settle_s / 2)
        room = drive_range.sine_room(settle_s)
        amplitudes = boosts * (high - low) * min(_DEPTH, 0.5 / boosts.max())
        most_s, tones = self._seconds(campaign.MOST_DWELL_S), list[Tone]()
        self.so_far = lambda: self._response_columns(tones, boosts) if tones else {}
        for number, (frequency, amplitude) in enumerate(zip(planned, amplitudes, strict=True)):
            self._progress("Stepped sine", number / len(planned))
            tone, _ = self.experiments.tone(
                frequency,
                (low + high) / 2,
                amplitude,
                settle_s=settle_s,
                least_s=min(campaign.LEAST_DWELL_S * self._scale, most_s),
                most_s=most_s,
                table=drive_range.table,
                room=room,
            )
            tones.append(tone)
        columns = self.so_far()
        return columns, lambda file: MeasuredResponse(file, len(tones), float(columns["snr_db"].min()))

    def _response_columns(self, tones: list[Tone], boosts: np.ndarray) -> Record:
        found = response_of(tones)
        values = found.values * boosts[: len(tones)] / self._board.units_per_volt
        return {
            "frequency_hz": found.frequency_hz,
            "magnitude_db": 20 * np.log10(np.abs(values) + 1e-15),
            "phase_deg": np.degrees(np.angle(values)),
            "coherence": found.coherence,
            "snr_db": found.snr_db,
        }

    def _boosts(self, frequency_hz: np.ndarray) -> np.ndarray:
        """1/psi, and NaN where the sweep does not tell it or psi is too small to make up for."""
        path = self._choices.compensate
        if path is None:
            return np.ones(len(frequency_hz))
        sweep = read_recording(path)
        with blaming(Path(path)):
            found = carrier_response(sweep.channel("carrier_hz").values, sweep.channel("measured").values)
            psi = found.psi(self._board.carrier_hz, frequency_hz)
            if not (psi > 0.25).any():
                raise InputError(
                    "does not sweep past the board's carrier on both sides. Run `coanda measure carrier` again."
                )
        return 1 / np.where(psi > 0.25, psi, np.nan)
