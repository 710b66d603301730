"""The steps of playing a period: check the demand, play it, learn it, and say how well the loop followed."""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from coanda.contract.errors import CoandaError, UnavailableError, add_sentence
from coanda.contract.files import partial_name
from coanda.contract.origin import Origin
from coanda.contract.progress import Progress, no_progress

from ..capture_files import write_capture, write_table
from ..spool import COLUMNS
from .driver import PeriodDriver, PeriodSamples
from .learning import IlcResult, Learner
from .learnt import note_columns, why_not_to_use
from .mean_period import Averager, MeanPeriod, from_a_start, next_samples
from .options import PlayOptions, PlayRequest
from .period import FEED_COLUMN, Period
from .played import Played, Superseded, Traces
from .reach import check_amplitude

_LONGEST_TRANSIENT = 50_000  # samples
_WHOLE = 0.98  # of a period
# After learning it plays for longer, so that noise does not hide what was learnt.
_TIMES_LEARNINGS_MEAN, _NOISY_S = 2.5, 5.0
TRIGGER_SENTENCES = {
    "waiting": "No edge has come on the trigger pin for a while, so the reference rests.",
    "fast": "The trigger ran too fast: an edge cut a period short, or came during the delay.",
    "bounce": "The trigger bounced, and the extra edges were ignored.",
}


def follow(driver: PeriodDriver, request: PlayRequest, origin: Origin, progress: Progress) -> Played:
    options, rate_hz = request.options, driver.scale.rate_hz
    progress("Checking the demand", None)
    period = request.period(before := driver.come_to_rest())
    try:
        warnings = check_amplitude(driver, period, bool(options.learn))
        driver.move_to(period.rest)
        origin = replace(origin, reference=period.rest, meter=driver.meter_reading())
    except BaseException as error:
        if not isinstance(error, Superseded | UnavailableError):
            driver.put_back(before)
        raise
    if period.correction.any() and (why_not := why_not_to_use(request.learnt_on, origin, driver.meter)):
        period, warnings = period.plain, [why_not, *warnings]
    driver.begin(period)

    ilc, saved = _learn_and_save(driver, options, origin, progress) if options.learn else (IlcResult(), None)
    learning_s = driver.samples_read / rate_hz

    noisy = ilc.first is not None and ilc.first.is_noisy
    least = round(max(_TIMES_LEARNINGS_MEAN * ilc.samples, noisy * _NOISY_S * rate_hz))
    run, flags = _JudgedStretch(driver, request.samples(driver.period.frequency_hz, rate_hz, least), progress), []
    if not ilc.interrupted and (options.learn or not options.forever):
        run.play(request, origin)
        flags = _trigger_flags(driver, ilc)
    interrupted = ilc.interrupted or driver.interrupted
    if plays_on := options.forever and not interrupted:
        driver.release()
    on_the_mean = list(run.warnings(mean := run.averager.mean()))
    return Played(
        seconds=run.samples_done / rate_hz,
        reference=period.rest if plays_on else driver.come_to_rest(),
        interrupted=interrupted,
        lost=run.lost,
        unit=origin.unit,
        capture=None if run.lost is None else options.capture,
        frequency_hz=driver.period.frequency_hz,
        **_figures_of(mean),
        learning_rms=ilc.errors_rms,
        learning_s=learning_s,
        saved=saved,
        trigger_flags=flags,
        warnings=[*warnings, *ilc.warnings, *(TRIGGER_SENTENCES[flag] for flag in flags), *on_the_mean],
        traces=_traces(driver, origin, mean, ilc.first, on_the_mean),
        plays_on=plays_on,
    )


def keep_judging(
    driver: PeriodDriver, request: PlayRequest, origin: Origin, first: Played, look: Callable[[PeriodSamples], object]
) -> Iterator[Played]:
    """For a period that plays on: `first` with the figures of each next stretch. `look` sees all their samples."""
    samples = request.samples(driver.period.frequency_hz, driver.scale.rate_hz)
    before, passing = (first.traces.before_learning, first.traces.warnings) if first.traces else (None, [])
    lasting = [warning for warning in first.warnings if warning not in passing]
    while True:
        run = _JudgedStretch(driver, samples, no_progress)
        for piece in run.judged(driver.pieces()):
            look(piece)
        if driver.interrupted:
            return
        on_the_mean = list(run.warnings(mean)) if (mean := run.averager.mean()) else []
        yield replace(
            first,
            **_figures_of(mean),
            seconds=run.samples_done / driver.scale.rate_hz,
            warnings=lasting + on_the_mean,
            traces=_traces(driver, origin, mean, before, on_the_mean),
        )


def _traces(
    driver: PeriodDriver, origin: Origin, mean: MeanPeriod | None, before: MeanPeriod | None, warnings: list[str]
) -> Traces | None:
    return Traces(driver.scale, driver.period, mean, before, warnings, origin, driver.conditions) if mean else None


def _figures_of(mean: MeanPeriod | None) -> dict[str, Any]:
    fundamental = mean.fundamental if mean else None
    return {
        "error_rms": mean.error_rms if mean else None,
        "noise_rms": mean.noise_rms if mean and mean.repeats >= 2 else None,
        "total_error_rms": mean.total_error_rms if mean else None,
        "gain": None if fundamental is None else abs(fundamental),
        "phase_deg": None if fundamental is None else math.degrees(cmath.phase(fundamental)),
    }


def _learn_and_save(
    driver: PeriodDriver, options: PlayOptions, origin: Origin, progress: Progress
) -> tuple[IlcResult, Path | None]:
    learner = Learner(driver, progress)
    try:
        ilc = learner.learn(options.learn, options.seconds or 0)
    except CoandaError as error:
        if options.save is not None and learner.best.correction.any():
            kept = _save(partial_name(options.save) if options.save.exists() else options.save, learner.best, origin)
            add_sentence(error, f"What was learnt so far is saved in {kept}.")
        raise
    if options.save is None or (ilc.interrupted and not learner.best.correction.any()):
        return ilc, None
    return ilc, _save(options.save, learner.best, origin)


def _save(path: Path, period: Period, origin: Origin) -> Path:
    columns = period.columns()
    note_columns(columns["reference"], columns[FEED_COLUMN], origin)
    return write_table(path, columns, origin)


def _trigger_flags(driver: PeriodDriver, ilc: IlcResult) -> list[str]:
    flags = {*driver.trigger_flags(), *ilc.trigger_flags} - {"waiting"}
    if "waiting" in driver.trigger_flags() and driver.timeline.edges_are_overdue:
        flags.add("waiting")
    return [flag for flag in TRIGGER_SENTENCES if flag in flags]


def _carrier_rms(mean: MeanPeriod, cycles: float) -> float:
    """The error at a carrier with this many cycles in a period, if it is much of the error. Otherwise 0."""
    harmonic, errors = round(cycles), mean.error.harmonics
    if not 1 < harmonic < len(errors) or abs(cycles - harmonic) * mean.periods > 1:
        return 0.0
    rms = math.sqrt(2) * float(abs(errors[harmonic]))
    return rms if rms > mean.error_rms / 2 else 0.0


class _JudgedStretch:
    """The stretch that is judged, and captured."""

    def __init__(self, driver: PeriodDriver, samples: int, progress: Progress) -> None:
        self._driver, self._samples, self._progress = driver, samples, progress
        step = driver.timeline.step
        # The start's transient is left out, unless learning came before it.
        transient = min(samples // 4, _LONGEST_TRANSIENT, samples - math.ceil(1 / step))
        self._unjudged = 0 if driver.samples_read else max(transient, 0)
        self.averager = Averager(driver.scale, step, samples - self._unjudged)
        self.samples_done, self._lost_any = 0, False
        self.lost: int | None = None

    def play(self, request: PlayRequest, origin: Origin) -> None:
        pieces = self.judged(from_a_start(self._driver, request.options.seconds or 0))
        if request.options.capture:
            columns = (*COLUMNS, "reference", *["second_channel"] * self._driver.has_second_channel)
            self.lost = write_capture(request.options.capture, pieces, origin, columns=columns).lost
        for _ in pieces:
            pass

    def warnings(self, mean: MeanPeriod | None) -> Iterator[str]:
        if mean is None and self.samples_done:
            yield "It ended too soon to measure a whole period, so there are no figures. Play it for longer."
        if mean and mean.played.mean() < _WHOLE:
            cause = "The link lost samples" if self._lost_any else "The trigger cut the periods short"
            yield f"{cause}, so the figures are of {100 * mean.played.mean():.0f} % of the period."
        if mean and mean.at_limit:
            yield f"The control was at a limit in {100 * mean.at_limit:.2g} % of the samples."
        scale = self._driver.scale
        if mean and (pickup := _carrier_rms(mean, scale.carrier_hz / self._driver.period.frequency_hz)):
            yield (
                f"The carrier's {scale.carrier_hz:.5g} Hz is a harmonic of this demand, so what the sensor picks up of "
                f"it does not average out. It is {pickup:.2g} {scale.unit} RMS of the error. A slightly different "
                "frequency avoids that."
            )

    def judged(self, pieces: Iterable[PeriodSamples]) -> Iterator[PeriodSamples]:
        self._progress("Playing", 0.0)
        for piece in next_samples(pieces, self._samples):
            self.averager.add(piece.part(max(self._unjudged - self.samples_done, 0)))
            self.samples_done, self._lost_any = self.samples_done + len(piece.time_s), self._lost_any or piece.lost > 0
            self._progress("Playing", self.samples_done / self._samples)
            yield piece
