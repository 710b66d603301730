"""Measuring a running loop's margins, and judging a design's promise by them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, blaming
from coanda.contract.files import write_atomically
from coanda.contract.interruptions import Postponed
from coanda.contract.progress import Progress
from coanda.design.controller.analysis import Margins
from coanda.design.controller.measured_loop import MeasuredLoop
from coanda.design.controller.promises import (
    margin_compliance,
    measured_compliance,
    promised_margins,
)
from coanda.design.controller.requirements import Compliance
from coanda.design.identification.dynamics import MOST_TONES, time_scale
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.schedule.figures import design_at
from coanda.host import Board
from coanda.host.loader import id_on
from coanda.reports.measured_loop import loop_report
from coanda.reports.words import figure
from coanda.signals.capture_files import write_table
from coanda.signals.tones import tone_step

from ..arguments import unless_asked_for
from ..board.meter import mean_reading
from ..controller.preparation import Prepared
from ..partial_results import save_part, telling_what_is_kept
from ..results import Result
from .injection import Injection
from .spots import MOST_SPOTS, Spot, measure_spots
from .survey import QUIET_S, Survey

# The standard deviations that are aimed for. The last is a share of the peak sensitivity's square.
_WANTED_DB, _WANTED_DEG, _WANTED_PEAK = 0.2, 0.6, 0.008
_WANTED_PEAK_AT_MOST = 0.025  # so that a high peak, which decides the verdict, is still right to 0.1
_ROUNDS = 10
_PEAK_TONES = 3
_QUIET_FOR_AN_RMS = 10  # times the usual watch


@dataclass(frozen=True)
class Judged:
    loop: MeasuredLoop
    promised: Margins | None
    promise_holds: bool | None
    verdict: str | None
    warnings: list[str]
    requirements: list[Compliance] = field(default_factory=list)


@dataclass(frozen=True)
class LoopMeasured(Result):
    file: Path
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
    at: list[Spot] = field(default_factory=list)  # at the frequencies that were asked for, or that a requirement names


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
    survey = Survey(board, injection := injection_for(board, max_output, prepared), most_s, progress)
    _check_spots(survey, at_hz)
    origin = board.origin()
    progress("Watching the quiet loop", None)
    with telling_what_is_kept(lambda: save_part(file, survey.columns(), origin)), injection:
        survey_margins(survey, prepared, at_hz)
    with Postponed():
        write_table(file, survey.columns(), origin)
    found, report = judge(board, survey.loop, prepared, survey.quiet_control_v), None
    design = prepared.design if prepared else None
    with unless_asked_for(out, found.warnings):
        page = loop_report(
            origin, found.loop, design, found.promised, found.verdict, found.warnings, found.requirements
        )
        report = write_atomically(out / "loop.html", page)
    return LoopMeasured(
        file=file,
        report=report,
        margins=found.loop.margins,
        uncertainty=found.loop.uncertainty,
        promised=found.promised,
        promise_holds=found.promise_holds,
        verdict=found.verdict,
        tones=len(survey.tones) + len(survey.spots),
        warnings=found.warnings,
        bandwidth_hz=found.loop.margins.bandwidth_hz,
        crossovers_hz=list(found.loop.margins.crossovers_hz),
        requirements=found.requirements,
        at=sorted(map(Spot.of, survey.spots), key=lambda spot: spot.frequency_hz),
    )


def _check_spots(survey: Survey, at_hz: Sequence[float]) -> None:
    with blaming("--at"):
        if len(at_hz) > MOST_SPOTS:
            raise InputError(f"has {len(at_hz)} frequencies, past the limit of {MOST_SPOTS}. Give fewer.")
        for frequency_hz in at_hz:
            tone_step(frequency_hz, survey.rate_hz)
            if frequency_hz > survey.highest_hz:
                raise InputError(
                    f"{frequency_hz:g} Hz is past what this board can measure. Stay below {survey.highest_hz:.4g} Hz."
                )


def survey_margins(survey: Survey, prepared: Prepared | None, at_hz: Sequence[float] = ()) -> None:
    survey.designed = prepared.design.law.feedback if prepared else None
    survey.sweep()
    if prepared:  # a sharp mode can hide between two tones
        poles = prepared.design.plant.poles
        sharp = np.angle(poles[(poles.imag > 0) & (np.abs(np.log(np.abs(poles) + 1e-300)) < 0.1 * np.angle(poles))])
        survey.measure_all("At the model's resonances", (sharp * survey.rate_hz / (2 * np.pi)).tolist())
    survey.fill_in(lambda: survey.loop.gain, _near_the_circle)
    survey.fill_in(lambda: survey.loop.sensitivity, lambda points: np.abs(points.values) > 1)
    for _ in range(_ROUNDS):
        wanted = [hz for hz in _unsure_hz(survey.loop) if survey.has_time(hz)]
        # A new tone stands beside those that gave the last estimate, so it must outweigh them.
        if len(survey.tones) > MOST_TONES + 20 or not _dwell(survey, wanted):
            break
    measure_spots(survey, at_hz, prepared.design if prepared else None)


def _dwell(survey: Survey, wanted: list[float]) -> bool:
    for done, frequency_hz in enumerate(wanted):
        survey.tell("Dwelling at the crossovers and the peak", done / len(wanted))
        beside = [tone.samples for tone in survey.tones if abs(np.log(tone.frequency_hz / frequency_hz)) < 0.25]
        survey.measure(frequency_hz, 3 * max(beside, default=0))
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


def judge(
    board: Board, loop: MeasuredLoop, prepared: Prepared | None, quiet_control_v: Sequence[float] | np.ndarray = ()
) -> Judged:
    warnings, unsure = [], loop.uncertainty
    if len(loop.clear.values) < 2:
        warnings.append("The loop's gain is lost in the noise at every tone. Check that the drive moves the rig.")
    elif (unsure.gain_db or 0) > 3 * _WANTED_DB or (unsure.phase_deg or 0) > 3 * _WANTED_DEG:
        warnings.append(
            "The rig is noisy for so small a sine, so the margins are rough. Raise `measure loop --seconds`."
        )
    if loop.unseen_hz:
        gaps = " and ".join(f"from {low:.4g} to {high:.4g} Hz" for low, high in loop.unseen_hz)
        warnings.append(
            f"The controller resonates too sharply for a sweep {gaps}, so the margins leave that out. Give --rig to "
            "have it counted, or --at to measure there."
        )
    if prepared is None:
        return Judged(loop, None, None, None, warnings)
    design, promised = prepared.design, promised_margins(prepared.design)
    requirements: list[Compliance] = []

    def not_shown(why: str) -> Judged:
        return Judged(loop, promised, None, f"The promise is not shown: {why}.", warnings, requirements)

    if (running := board.status().parameters_id) != (own := id_on(board.loop, prepared.parameters)):
        warnings.append(f"The board runs parameters {running}, and the design has {own}. Load it, to judge it.")
        return not_shown("the board runs another controller, and these margins are that one's")
    requirements += measured_compliance(design.specification, loop, np.asarray(quiet_control_v))
    if design.worst_sensitivity is None:
        return not_shown(
            f"the design is unstable somewhere within {design.spread_words}, so it promises no margin there. These "
            "margins are only for the rig as it is now"
        )
    judged = margin_compliance(promised, loop) + requirements
    if broken := [_broken(each) for each in judged if each.met is False]:
        return Judged(loop, promised, False, f"The promise does not hold: {'; '.join(broken)}.", warnings, requirements)
    if len(loop.clear.values) < 2 or (
        loop.margins.gain_db is None and loop.margins.phase_deg is None and all(each.met for each in judged)
    ):
        return not_shown("no margin was measured")
    if unknown := [each for each in judged if each.met is None]:
        why = (
            f"{each.what} {'was not measured' if math.isnan(each.reached) else 'is too rough to judge'}"
            for each in unknown
        )
        return not_shown("; ".join(why))
    met = ", and every requirement is met" if requirements else ""
    verdict = f"The promise holds: no margin is clearly worse than the design's worst over {design.spread_words}{met}."
    return Judged(loop, promised, True, verdict, warnings, requirements)


def _broken(promise: Compliance) -> str:
    reached, asked = (figure(value, promise.unit, ".3g") for value in (promise.reached, promise.asked))
    return f"{promise.what} is {reached}, where {asked} or better was promised"
