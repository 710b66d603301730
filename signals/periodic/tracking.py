"""The whole job: check a repeating demand, play it, learn it, and say how well the loop followed."""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from coanda.contract.errors import CoandaError, InputError, UnavailableError, add_sentence
from coanda.contract.files import partial_name
from coanda.contract.origin import Origin
from coanda.contract.progress import Progress, no_progress
from coanda.contract.unlisted import KeepsUnlisted, Unlisted

from ..capture_files import check_capture_path, write_capture, write_table
from ..spool import COLUMNS
from ..waveform import Played, Superseded
from .driver import Follower, LoopScale, PeriodSamples
from .learning import Learner, Lesson
from .learnt import note_columns, why_not_to_use
from .mean_period import Averager, MeanPeriod
from .options import PlayOptions
from .period import FEED_COLUMN, Period
from .reach import check_amplitude
from .records import from_a_start, next_samples

_DEFAULT_S, _DEFAULT_PERIODS = 1.0, 8
_LONGEST_TRANSIENT = 50_000  # samples
_WHOLE = 0.98  # of a period
# After learning it plays for longer, so that noise does not hide what was learnt.
_TIMES_LEARNINGS_MEAN, _NOISY_S = 2.5, 5.0
TRIGGER_SENTENCES = {
    "waiting": "No edge has come on the trigger pin for a while, so the reference rests.",
    "fast": "The trigger ran too fast: an edge cut a period short, or came during the delay.",
    "bounce": "The trigger bounced, and the extra edges were ignored.",
}


@dataclass(frozen=True)
class Traces:
    """What a report draws."""

    scale: LoopScale
    period: Period
    mean: MeanPeriod
    before_learning: MeanPeriod | None
    warnings: list[str]  # those that are about `mean`


@dataclass(frozen=True, kw_only=True)
class Followed(Played, KeepsUnlisted):
    """The errors are in the sensor's unit. A figure is None if nothing was measured that shows it."""

    frequency_hz: float
    error_rms: float | None  # of the mean period
    noise_rms: float | None  # the part of that which is noise, and would average out in a longer run
    total_error_rms: float | None  # of every sample, so with all the noise
    gain: float | None  # of the fundamental, from the demand to the output
    phase_deg: float | None  # negative for a lag
    learning_rms: list[float]  # the error before learning, and after each pass
    learning_s: float  # of the rig's time
    saved: Path | None  # the learnt period
    trigger_flags: list[str]
    warnings: list[str]
    traces: Unlisted[Traces | None] = None


@dataclass(frozen=True)
class PlayRequest:
    """What to play. It is checked as far as it can be with no board."""

    options: PlayOptions
    points: Period | None = None
    repeat: int = 1
    capture: Path | None = None
    learnt_on: Origin | None = None  # of the correction that `points` have

    def __post_init__(self) -> None:
        self.options.check(self.points is not None, self.repeat, self.capture is not None)

    def period(self, present_reference: float) -> Period:
        """With no offset it rests at its centre, so that the next one is centred there too."""
        if self.points:
            return self.points
        unit, amplitude, offset = self.options.unit_period(), self.options.amplitude or 0.0, self.options.offset
        return (
            unit.resting_at(0.0).scaled(amplitude, present_reference)
            if offset is None
            else unit.scaled(amplitude, offset)
        )

    def samples(self, frequency_hz: float, rate_hz: float, least: int = 0) -> int:
        """How long to play, once it is learnt. `least` is for a length that nobody gave."""
        if self.options.seconds:
            return max(round(self.options.seconds * rate_hz), 1)
        usual = max(math.ceil(max(_DEFAULT_S, least / rate_hz) * frequency_hz), _DEFAULT_PERIODS)
        return round((usual if self.repeat == 1 else self.repeat) * rate_hz / frequency_hz)

    def check_for(self, rate_hz: float) -> None:
        frequency_hz, save = self.period(0).frequency_hz, self.options.save
        self.options.check_timing(frequency_hz, rate_hz)
        if self.capture:
            check_capture_path(self.capture, self.samples(frequency_hz, rate_hz))
        if save is not None:
            check_capture_path(Path(save), 0, "a learnt period")
            if self.capture and self.capture.resolve() == Path(save).resolve():
                raise InputError("--save and --capture: name the same file. Give each its own.")


def follow(follower: Follower, request: PlayRequest, origin: Origin, progress: Progress) -> Followed:
    options, rate_hz = request.options, follower.scale.rate_hz
    progress("Checking the demand", None)
    period = request.period(before := follower.come_to_rest())
    try:
        warnings = check_amplitude(follower, period, bool(options.learn))
        follower.glide_to(period.rest)
        origin = replace(origin, reference=period.rest, meter=follower.meter_reading())
    except BaseException as error:
        if not isinstance(error, Superseded | UnavailableError):
            follower.put_back(before)
        raise
    if period.correction.any() and (why_not := why_not_to_use(request.learnt_on, origin, follower.meter)):
        period, warnings = period.plain, [why_not, *warnings]
    follower.begin(period)

    lesson, saved = _learn_and_save(follower, options, origin, progress) if options.learn else (Lesson(), None)
    learning_s = follower.samples_read / rate_hz

    noisy = lesson.first is not None and lesson.first.is_noisy
    least = round(max(_TIMES_LEARNINGS_MEAN * lesson.samples, noisy * _NOISY_S * rate_hz))
    run, flags = _JudgedStretch(follower, request.samples(follower.period.frequency_hz, rate_hz, least), progress), []
    if not lesson.interrupted and (options.learn or not options.forever):
        run.play(request, origin)
        flags = _trigger_flags(follower, lesson)
    interrupted = lesson.interrupted or follower.interrupted
    if options.forever and not interrupted:
        follower.release()
    on_the_mean = list(run.warnings(mean := run.averager.mean()))
    return Followed(
        seconds=run.samples_done / rate_hz,
        reference=period.rest if options.forever and not interrupted else follower.come_to_rest(),
        interrupted=interrupted,
        lost=run.lost,
        frequency_hz=follower.period.frequency_hz,
        **_figures_of(mean),
        learning_rms=lesson.errors_rms,
        learning_s=learning_s,
        saved=saved,
        trigger_flags=flags,
        warnings=[*warnings, *lesson.warnings, *(TRIGGER_SENTENCES[flag] for flag in flags), *on_the_mean],
        traces=Traces(follower.scale, follower.period, mean, lesson.first, on_the_mean) if mean else None,
    )


def keep_judging(
    follower: Follower, request: PlayRequest, first: Followed, look: Callable[[PeriodSamples], object]
) -> Iterator[Followed]:
    """For a period that plays on: `first` with the figures of each next stretch. `look` sees all their samples."""
    samples = request.samples(follower.period.frequency_hz, follower.scale.rate_hz)
    before, passing = (first.traces.before_learning, first.traces.warnings) if first.traces else (None, [])
    lasting = [warning for warning in first.warnings if warning not in passing]
    while True:
        run = _JudgedStretch(follower, samples, no_progress)
        for piece in run.judged(follower.pieces()):
            look(piece)
        if follower.interrupted:
            return
        on_the_mean = list(run.warnings(mean)) if (mean := run.averager.mean()) else []
        yield replace(
            first,
            **_figures_of(mean),
            seconds=run.samples_done / follower.scale.rate_hz,
            warnings=lasting + on_the_mean,
            traces=Traces(follower.scale, follower.period, mean, before, on_the_mean) if mean else None,
        )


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
    follower: Follower, options: PlayOptions, origin: Origin, progress: Progress
) -> tuple[Lesson, Path | None]:
    learner = Learner(follower, progress)
    try:
        lesson = learner.learn(options.learn, options.seconds or 0)
    except CoandaError as error:
        if options.save is not None and learner.best.correction.any():
            path = Path(options.save)
            kept = _save(partial_name(path) if path.exists() else path, learner.best, origin)
            add_sentence(error, f"What was learnt so far is saved in {kept}.")
        raise
    if options.save is None or (lesson.interrupted and not learner.best.correction.any()):
        return lesson, None
    return lesson, _save(Path(options.save), learner.best, origin)


def _save(path: Path, period: Period, origin: Origin) -> Path:
    columns = period.columns()
    note_columns(columns["reference"], columns[FEED_COLUMN], origin)
    return write_table(path, columns, origin)


def _trigger_flags(follower: Follower, lesson: Lesson) -> list[str]:
    flags = {*follower.trigger_flags(), *lesson.trigger_flags} - {"waiting"}
    if "waiting" in follower.trigger_flags() and follower.timeline.edges_are_overdue:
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

    def __init__(self, follower: Follower, samples: int, progress: Progress) -> None:
        self._follower, self._samples, self._progress = follower, samples, progress
        step = follower.timeline.step
        # The start's transient is left out, unless learning came before it.
        transient = min(samples // 4, _LONGEST_TRANSIENT, samples - math.ceil(1 / step))
        self._unjudged = 0 if follower.samples_read else max(transient, 0)
        self.averager = Averager(follower.scale, step, samples - self._unjudged)
        self.samples_done, self._lost_any = 0, False
        self.lost: int | None = None

    def play(self, request: PlayRequest, origin: Origin) -> None:
        pieces = self.judged(from_a_start(self._follower, request.options.seconds or 0))
        if request.capture:
            columns = (*COLUMNS, "reference", *["second_channel"] * self._follower.has_second_channel)
            self.lost = write_capture(request.capture, pieces, origin, columns=columns).lost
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
        scale = self._follower.scale
        if mean and (pickup := _carrier_rms(mean, scale.carrier_hz / self._follower.period.frequency_hz)):
            yield (
                f"The carrier's {scale.carrier_hz:.5g} Hz is a harmonic of this demand, so what the sensor picks up of "
                f"it does not average out. It is {pickup:.2g} {scale.unit} RMS of the error. A slightly different "
                "frequency avoids that."
            )

    def judged(self, pieces: Iterable[PeriodSamples]) -> Iterator[PeriodSamples]:
        self._progress("Playing", 0.0)
        for piece in next_samples(pieces, self._samples):
            self.averager.add(piece[max(self._unjudged - self.samples_done, 0) :])
            self.samples_done, self._lost_any = self.samples_done + len(piece.time_s), self._lost_any or piece.lost > 0
            self._progress("Playing", self.samples_done / self._samples)
            yield piece
