"""Fitting a time record: holding some out, choosing how to fit it, and judging the result."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError

from ..lti.system import Array
from . import estimation, nonlinearity, spectra
from .coverage import Coverage, JudgedFit, Score, empirical_response
from .estimation import SLOW_CYCLES, Estimate
from .excitation import sensor_noise
from .feedback import caused_by, feedback_in, follows
from .fit import DEFAULT_SPLIT, POOR_PERCENT, Fit, Options, fit_of, percent_of
from .rational import gain_uncertainty, unbiased
from .record import MIN_ROWS, ROWS_FOR_A_CHECK, SAMPLE_ROWS, Record, checked_record
from .search import SURE_GAIN
from .simulation import prediction_errors, simulation_errors

_TELLING_SHARE = 0.02  # of the input, for another signal to explain. Less may be noise on the input's own sensor.
_LIVELY = 0.15  # of the whole record's RMS. A part with less is mostly noise.


def fit_time_record(
    control: ArrayLike,
    measured: ArrayLike,
    sample_period_s: float,
    *,
    order: int | None = None,
    delay_samples: int | None = None,
    split: float | None = None,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
    unstable: bool = False,
    reference: ArrayLike | None = None,
) -> Fit:
    """The fit to the first `split` of the record, judged by the rest or by the `validation` record.

    NaN marks a lost sample. `reference` is what was fed into the loop, if the record was taken under feedback.
    """
    options = Options(sample_period_s, order, delay_samples, split, unstable)
    return fit_record(control, measured, options, reference, validation).fit


def fit_record(
    control: ArrayLike,
    output: ArrayLike,
    options: Options,
    reference: ArrayLike | None = None,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
) -> JudgedFit:
    record, notes = checked_record(control, output, reference)
    if record.reference is not None and not _moves_the_input(record.longest_whole()[:SAMPLE_ROWS]):
        record = replace(record, reference=None)
        notes.append("The reference does not help to predict the input, so the fit does not use it.")
    other = checked_record(*validation)[0] if validation else None
    cut = _cut(record, options, other is not None)
    fitting = _Fitting(record, cut, options, notes)
    found, model = fitting.estimate, fitting.estimate.model

    judged, first = (other, 0) if other else (record, cut % len(record))
    settles = np.abs(model.poles).max() < 1 - 1e-9
    errors = simulation_errors(model, judged, first) if settles else None
    # A loop cancels disturbances that a simulation cannot know of.
    predicts = errors is None or (
        fitting.under_feedback and percent_of(judged.measured[first:], errors[first:]) < POOR_PERCENT
    )
    if errors is None or predicts:
        errors = prediction_errors(model, judged, first)
    elif not fitting.under_feedback:
        notes += _on_drift(found, errors, judged) + _on_tones(found, cut, options.period_s)
    percent, repeat_percent = percent_of(judged.measured[first:], errors[first:]), None
    if predicts:
        steps = np.diff(judged.measured[first:], prepend=np.nan)
        repeat_percent = percent_of(judged.measured[first:], np.where(np.isnan(errors[first:]), np.nan, steps))
        if not percent > repeat_percent:
            notes.append("The model predicts no better than repeating the last sample does, so its score means little.")
    else:
        notes += nonlinearity.notes_on(model, judged[:SAMPLE_ROWS], errors[:SAMPLE_ROWS])
    plain = fit_of(model, options.period_s)
    shown = empirical_response(plain, fitting.spectra_of_all())
    coverage = Coverage.of(plain, shown, SLOW_CYCLES / (cut * options.period_s))
    notes += coverage.notes_above
    notes += (_on_the_gain(found, cut) if settles else []) or coverage.notes_below
    fit = fit_of(model, options.period_s, percent, other is not None or cut < len(record), notes)

    data = np.asarray(validation[1] if validation else output, dtype=float)
    held_out = np.arange(len(judged)) >= (0 if other else cut)
    modelled = np.subtract(data, errors, out=errors)
    score: Score = "prediction" if predicts else "simulation"
    return JudgedFit(fit, score, None, judged.control, data, modelled, held_out, coverage, repeat_percent)


def _moves_the_input(stretch: Record) -> bool:
    """Whether the supposed reference explains the input. An unrelated column would give any plant at all."""
    if stretch.reference is None or len(stretch) < MIN_ROWS or np.ptp(stretch.reference) * np.ptp(stretch.control) == 0:
        return False
    return follows(stretch.control, stretch.reference, _TELLING_SHARE) is not None


def _cut(record: Record, options: Options, validated: bool) -> int:
    """How many rows to fit."""
    split = options.split
    if split is None:
        cut = round(DEFAULT_SPLIT * len(record))
        both_excited = all(_is_excited(part, record) for part in (record[:cut], record[cut:]))
        split = DEFAULT_SPLIT if both_excited and record.usable[:cut].sum() >= MIN_ROWS and not validated else 1.0
    cut = round(split * len(record))
    needed, rows = _rows_needed(options), record.usable[:cut].sum()
    if rows < needed or (cut < len(record) and record.usable[cut:].sum() < 5):  # a score from fewer means nothing
        raise InputError(
            f"has too few rows: {rows} to fit, where {needed} are needed, and {record.usable[cut:].sum()} to judge by. "
            "Change --split, or record for longer."
        )
    if np.nanmin(record.control[:cut]) == np.nanmax(record.control[:cut]):
        raise InputError("has a constant input in the part to be fitted. Raise --split.")
    return cut


def _rows_needed(options: Options) -> int:
    """The fewest rows for a fit: four for each parameter, and four for each sample of delay."""
    return max(MIN_ROWS, 4 * max(2 * (options.order or 0), options.delay_samples or 0))


def _is_excited(part: Record, whole: Record) -> bool:
    """Whether this part moves enough to judge a fit by. The end of a sweep has input, but may have no output."""
    every = len(whole) // SAMPLE_ROWS | 1  # odd, so that it is not in step with a held input
    pairs = ((part.control, whole.control), (part.measured, whole.measured))
    return part.usable[::every].mean() > _LIVELY and all(
        np.nanstd(own[::every]) > _LIVELY * np.nanstd(all_of_it[::every]) for own, all_of_it in pairs
    )


class _Fitting:
    """Chooses how the record is fitted, and adds to `notes` what the user should know of that."""

    def __init__(self, record: Record, cut: int, options: Options, notes: list[str]) -> None:
        self._rest, self._options, self._notes, part = record[cut:], options, notes, record[:cut]
        self._instrumented = self.under_feedback = False
        self._friction: nonlinearity.Friction | None = None
        if longer := part.after_rest():
            part = longer
            notes.append("The input's only step comes at the very start. The plant is assumed to have been at rest.")
        if options.unstable or record.reference is not None:
            self.estimate = self._in_a_loop(part)
            return
        if part.is_whole:
            self.estimate = estimation.of_whole(part, options)
        else:
            self.estimate = estimation.of_flawed(part, options)
        sample = part.longest_whole()[:SAMPLE_ROWS]
        errors = simulation_errors(self.estimate.model, sample) if len(sample) > ROWS_FOR_A_CHECK else np.zeros(0)
        known = ~np.isnan(errors)
        feedback = feedback_in(sample.control[known], errors[known], _TELLING_SHARE) if known.any() else None
        # The errors also carry the noise of the input's own sensor, which looks like feedback with only that fed in.
        if feedback and (feedback.excitation is None or feedback.excitation.std() > 2 * sensor_noise(sample.control)):
            self.estimate = self._in_a_loop(part)

    def _in_a_loop(self, part: Record) -> Estimate:
        """The fit under feedback, from the longest stretch with no gap, since an unstable plant cannot bridge one."""
        stretch = part.longest_whole()
        if len(stretch) < _rows_needed(self._options) or np.ptp(stretch.control) == 0:
            raise InputError(
                f"has gaps or clipped samples, and the longest stretch without them has {len(stretch)} rows. A record "
                "of a closed loop needs one long stretch: record it again."
            )
        if len(stretch) < len(part):
            self._notes.append(f"Only the longest whole stretch is fitted, which has {len(stretch)} rows.")
        feedback = feedback_in(stretch.control, stretch.measured)
        self._friction = nonlinearity.friction_in(stretch[:SAMPLE_ROWS])
        self._notes += [self._friction.note] if self._friction else []
        stretch, instrument = self._with_instrument(stretch)
        self.under_feedback, self._instrumented = feedback is not None or instrument is not None, instrument is not None
        if feedback and stretch.reference is None:
            self._notes.append(
                "The input follows the output, so this record was taken under feedback, and the fit allows for that. "
                "A record of what was fed into the loop would make the fit surer."
                if self._instrumented
                else "The input follows wholly from the output, so the fit may show the controller's inverse and not "
                "the plant. Record again with noise or steps added to the reference."
            )
        return estimation.of_whole(stretch, self._options, instrument, linear=not self._friction)

    def _with_instrument(self, stretch: Record) -> tuple[Record, Array | None]:
        """The stretch without any friction, and the part of its input that owes nothing to the noise."""
        source = stretch.reference
        if source is None or np.ptp(source) == 0:
            feedback = feedback_in(stretch.control, stretch.measured)
            source = feedback.excitation if feedback else None
        linear = self._friction.taken_from(stretch) if self._friction else stretch
        return linear, None if source is None else caused_by(source, linear.control)

    def spectra_of_all(self) -> list[spectra.Spectra]:
        """The spectra of the part that was fitted, and of the rest if that shows anything more."""
        rest, model, instrument = self._rest.longest_whole(), self.estimate.model, None
        assert self.estimate.plain.excitation
        if len(rest) < MIN_ROWS or np.ptp(rest.control) == 0 or self.estimate.plain.excitation.is_of_sines:
            return [self.estimate.plain]
        if self._instrumented or self._friction:
            rest, instrument = self._with_instrument(rest)
        if self._instrumented and instrument is None:
            return [self.estimate.plain]
        return [self.estimate.plain, unbiased(spectra.of_time_record(rest.control, rest.measured, instrument), model)]


def _on_drift(found: Estimate, errors: Array, record: Record) -> list[str]:
    if not found.drifts:
        return []
    # The record is cut into parts, each half a cycle of the fastest change that counts as drift.
    levels = [np.nanmean(part) for part in np.array_split(errors, 2 * SLOW_CYCLES) if not np.isnan(part).all()]
    if not np.std(levels) > nonlinearity.NOTICEABLE * np.nanstd(record.measured):
        return []
    return [
        f"The output drifts by about {np.ptp(levels):.2g} over the record. The fit takes that for a disturbance, and "
        "the score counts it as error."
    ]


def _on_tones(found: Estimate, rows: int, period_s: float) -> list[str]:
    lasting = [pole for pole in found.plain.tones if (1 - abs(pole)) * rows < SLOW_CYCLES]
    return [
        f"The output has a tone at {np.angle(pole) / (2 * np.pi * period_s):.3g} Hz that the input does not cause, "
        "such as hum. The fit takes that for a disturbance, and the score counts it as error."
        for pole in lasting[:1]
    ]


def _on_the_gain(found: Estimate, rows: int) -> list[str]:
    slowest = 1 / (1 - np.abs(found.model.poles[found.model.poles.imag == 0]).max(initial=0.0))
    error = gain_uncertainty(found.weighted, found.model)
    if error > SURE_GAIN:
        cause = f"it is uncertain by {200 * error:.0f} %" if error < 0.5 else "it could be anything"
    elif slowest * SLOW_CYCLES > rows:
        cause = f"the slowest pole takes {slowest:.3g} samples, and the fit has {rows}"
    else:
        return []
    return [f"The record is too short to fix the gain at 0 Hz: {cause}. Record for longer, with some slow steps."]
