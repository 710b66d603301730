"""Measuring a running loop's margins, and judging a design's promise by them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, blaming
from coanda.contract.origin import Origin
from coanda.contract.progress import Postponed, Progress
from coanda.contract.results import Result
from coanda.design.controller.analysis import Margins
from coanda.design.controller.measured_loop import MeasuredLoop
from coanda.design.controller.promises import measured_compliance, not_shown, promised_margins, verdict_on
from coanda.design.controller.requirements import Compliance
from coanda.design.identification.dynamics import MOST_TONES, time_scale
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.schedule.figures import design_at
from coanda.host import Board
from coanda.host.loader import id_on
from coanda.reports.measured_loop import loop_page
from coanda.signals.capture_files import write_table
from coanda.signals.tones import tone_step

from ..board.loading import mean_reading
from ..controller.preparation import Prepared
from ..outputs import save_part, telling_what_is_kept, with_report
from .closed_loop_sweep import QUIET_S, ClosedLoopSweep
from .injection import Injection
from .spot_frequencies import SpotFrequency, measure_spot_frequencies

# The standard deviations that are aimed for. The last is a share of the peak sensitivity's square.
_WANTED_DB, _WANTED_DEG, _WANTED_PEAK = 0.2, 0.6, 0.008
_WANTED_PEAK_AT_MOST = 0.025  # so that a high peak, which decides the verdict, is still right to 0.1
_ROUNDS = 10
_PEAK_TONES = 3
_QUIET_FOR_AN_RMS = 10  # times the usual watch


@dataclass(frozen=True)
class LoopMeasured(Result):
    file: Path | None
    report: Path | None
    margins: Margins
    uncertainty: Margins  # each figure's standard deviation
    promised: Margins | None  # the worst of each over the rig file's spread
    promise_holds: bool | None
    verdict: str | None
    tones: int
    warnings: list[str]
    bandwidth_hz: float | None = None
    crossovers_hz: list[float] = field(default_factory=list)
    requirements: list[Compliance] = field(default_factory=list)
    at: list[SpotFrequency] = field(default_factory=list)  # those that were asked for, or that a requirement names

    @property
    def why_failed(self) -> str | None:
        return "The loop does not keep the design's promise." if self.promise_holds is False else None


def as_it_runs(board: Board, prepared: Prepared | None) -> Prepared | None:
    """For a scheduled design, the loop that the board's meter now picks."""
    if not (prepared and prepared.design.law.schedule and board.status().schedule == "following"):
        return prepared
    return replace(prepared, design=design_at(prepared.design, mean_reading(board) or 0.0))


def injection_for(board: Board, max_output: float | None = None, prepared: Prepared | None = None) -> Injection:
    watches = _QUIET_FOR_AN_RMS if prepared and prepared.design.rig.controller.max_control_rms_volts else 1
    return Injection(board, watches * QUIET_S * time_scale(board.sample_rate_hz), max_output or math.inf)


def measure_loop(
    board: Board,
    file: Path,
    prepared: Prepared | None,
    most_s: float | None,
    out: Path,
    progress: Progress,
    max_output: float | None = None,
    at_hz: Sequence[float] = (),
) -> LoopMeasured:
    prepared = as_it_runs(board, prepared)
    sweep = ClosedLoopSweep(board, injection := injection_for(board, max_output, prepared), most_s, progress)
    _check_spot_frequencies(sweep, at_hz)
    origin = board.origin()
    progress("Watching the quiet loop", None)
    with telling_what_is_kept(lambda: save_part(file, sweep.columns(), origin)), injection:
        sweep_for_margins(sweep, prepared, at_hz)
    with Postponed():
        write_table(file, sweep.columns(), origin)
    return with_report(replace(judge(board, origin, sweep, prepared), file=file), out, "loop.html")


def _check_spot_frequencies(sweep: ClosedLoopSweep, at_hz: Sequence[float]) -> None:
    with blaming("--at"):
        for frequency_hz in at_hz:
            tone_step(frequency_hz, sweep.rate_hz)
            if frequency_hz > sweep.highest_hz:
                raise InputError(
                    f"{frequency_hz:g} Hz is past what this board can measure. Stay below {sweep.highest_hz:.4g} Hz."
                )


def sweep_for_margins(sweep: ClosedLoopSweep, prepared: Prepared | None, at_hz: Sequence[float] = ()) -> None:
    sweep.designed = prepared.design.law.feedback if prepared else None
    sweep.descend()
    if prepared:  # a sharp mode can hide between two tones
        poles = prepared.design.plant.poles
        sharp = np.angle(poles[(poles.imag > 0) & (np.abs(np.log(np.abs(poles) + 1e-300)) < 0.1 * np.angle(poles))])
        sweep.measure_all("At the model's resonances", (sharp * sweep.rate_hz / (2 * np.pi)).tolist())
    sweep.fill_in(lambda: sweep.loop.gain, _near_the_circle)
    sweep.fill_in(lambda: sweep.loop.sensitivity, lambda points: np.abs(points.values) > 1)
    for _ in range(_ROUNDS):
        wanted = [hz for hz in _unsure_hz(sweep.loop) if sweep.has_time(hz)]
        # A new tone stands beside those that gave the last estimate, so it must outweigh them.
        if len(sweep.tones) > MOST_TONES + 20 or not _dwell(sweep, wanted):
            break
    measure_spot_frequencies(sweep, at_hz, prepared.design if prepared else None)


def _dwell(sweep: ClosedLoopSweep, wanted: list[float]) -> bool:
    for done, frequency_hz in enumerate(wanted):
        sweep.tell("Dwelling at the crossovers and the peak", done / len(wanted))
        beside = [tone.samples for tone in sweep.tones if abs(np.log(tone.frequency_hz / frequency_hz)) < 0.25]
        sweep.measure(frequency_hz, 3 * max(beside, default=0))
    return bool(wanted)


def _near_the_circle(points: FrequencyResponse) -> np.ndarray:
    """Where L could set a margin."""
    return np.asarray((np.abs(points.values) > 0.03) & (np.abs(points.values) < 4))


def _unsure_hz(loop: MeasuredLoop) -> list[float]:
    found, unsure, points = loop.margins, loop.uncertainty, loop.sensitivity
    wanted = []
    for frequency_hz, error, aim in (
        (found.crossover_hz, unsure.phase_deg, _WANTED_DEG),
        (loop.phase_crossover_hz, unsure.gain_db, _WANTED_DB),
    ):
        if frequency_hz and ((error or 0.0) > aim or np.abs(points.frequency_hz / frequency_hz - 1).min() > 0.05):
            wanted.append(frequency_hz)
    # The highest of several noisy points overstates the peak, so each one that could be the peak is made sure.
    size, error = np.abs(points.values), points.uncertainty / np.sqrt(2)
    aim = min(_WANTED_PEAK * found.peak_sensitivity**2, _WANTED_PEAK_AT_MOST)
    rivals = (size + 2 * error > (size - error).max()) & (error > aim)
    wanted += points.frequency_hz[rivals][np.argsort(-(size + 2 * error)[rivals])][:_PEAK_TONES].tolist()
    between_two_tones = found.peak_sensitivity > 1.02 * size.max()
    if len(loop.clear.values) > 1 and (between_two_tones or unsure.peak_sensitivity > aim):
        wanted.append(loop.nearest_hz(-1))
    return [hz for at, hz in enumerate(wanted) if all(abs(hz / other - 1) > 0.03 for other in wanted[:at])]


def judge(board: Board, origin: Origin, sweep: ClosedLoopSweep, prepared: Prepared | None) -> LoopMeasured:
    loop, design, warnings = sweep.loop, prepared.design if prepared else None, _doubts(sweep.loop)
    promised, verdict, requirements = promised_margins(design) if design else None, None, []
    if prepared and (running := board.status().parameters_id) != (own := id_on(board.loop, prepared.parameters)):
        warnings.append(f"The board runs parameters {running}, and the design has {own}. Load it, to judge it.")
        verdict = not_shown("the board runs another controller, and these margins are that one's")
    elif design and promised:
        requirements = measured_compliance(design.specification, loop, sweep.quiet_control_v)
        verdict = verdict_on(design, promised, loop, requirements)
    return LoopMeasured(
        file=None,
        report=None,
        margins=loop.margins,
        uncertainty=loop.uncertainty,
        promised=promised,
        promise_holds=verdict.holds if verdict else None,
        verdict=verdict.text if verdict else None,
        tones=len(sweep.tones) + len(sweep.spots),
        warnings=warnings,
        bandwidth_hz=loop.margins.bandwidth_hz,
        crossovers_hz=list(loop.margins.crossovers_hz),
        requirements=requirements,
        at=sorted(map(SpotFrequency.of, sweep.spots), key=lambda spot: spot.frequency_hz),
        page=partial(loop_page, origin, loop, design, promised, verdict, requirements),
    )


def _doubts(loop: MeasuredLoop) -> list[str]:
    warnings, unsure = [], loop.uncertainty
    if len(loop.clear.values) < 2:
        warnings.append("The loop's gain is lost in the noise at every tone. Check that the drive moves the rig.")
    elif (unsure.gain_db or 0) > 3 * _WANTED_DB or (unsure.phase_deg or 0) > 3 * _WANTED_DEG:
        warnings.append(
            "The rig is noisy for so small a sine, so the margins are rough. For longer tones, use "
            "`coanda measure loop --seconds`."
        )
    if loop.unseen_hz:
        gaps = " and ".join(f"from {low:.4g} to {high:.4g} Hz" for low, high in loop.unseen_hz)
        warnings.append(
            f"The controller resonates too sharply for a sweep {gaps}, so the margins leave that out. Give its rig "
            "file to have it counted, or measure there with `coanda measure loop --at`."
        )
    return warnings
