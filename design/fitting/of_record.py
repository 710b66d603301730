"""Fitting a time record: holding some out, choosing how to fit it, and judging the result."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract.errors import InputError

from ..lti.frequency_response import FrequencyResponse
from ..lti.system import Array
from . import empirical, estimation, spectra
from .estimation import Estimate
from .feedback import caused_by, feedback_in
from .fit import DEFAULT_SPLIT, POOR_PERCENT, Finding, Fit, Options, fit_of, percent_of
from .rational import gain_uncertainty, unbiased
from .record import MIN_ROWS, Record, checked_record
from .simulation import filled, prediction_errors, simulation_errors

_UNSURE_GAIN = 0.05  # as a standard error
_TIME_CONSTANTS = 4  # that a record must hold, to show the gain at 0 Hz
_NOTICEABLE_DRIFT = 0.03  # of the output's RMS
_TELLING_FEEDBACK = 0.02  # less may be noise on the input's own sensor
_FEEDBACK_SAMPLES = 30_000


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
    return find_in_record(control, measured, options, reference, validation).fit


def find_in_record(
    control: ArrayLike,
    output: ArrayLike,
    options: Options,
    reference: ArrayLike | None = None,
    validation: tuple[ArrayLike, ArrayLike] | None = None,
) -> Finding:
    record, notes = checked_record(control, output, reference)
    if record.reference is not None and not _moves_the_input(record.longest_whole()[:_FEEDBACK_SAMPLES]):
        record = replace(record, reference=None)
        notes.append("The reference explains almost none of the input, so the fit does not use it.")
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
        notes += _on_drift(found, errors, judged)
    if settles:
        notes += _on_the_gain(found, cut)
    percent = percent_of(judged.measured[first:], errors[first:])
    fit = fit_of(model, options.period_s, percent, other is not None or cut < len(record), notes)

    def measurement(whole: bool) -> FrequencyResponse:
        return empirical.of_spectra(fit, fitting.all_spectra() if whole else found.plain)

    data = np.asarray(validation[1] if validation else output, dtype=float)
    held_out = np.arange(len(judged)) >= (0 if other else cut)
    modelled = np.subtract(data, errors, out=errors)
    return Finding(
        fit, "prediction" if predicts else "simulation", None, judged.control, data, modelled, held_out, measurement
    )


def _moves_the_input(stretch: Record) -> bool:
    """A column named R may be a resistance, and an instrument that is unrelated gives any plant at all."""
    if stretch.reference is None or len(stretch) < MIN_ROWS or np.ptp(stretch.reference) * np.ptp(stretch.control) == 0:
        return False
    # In differences, so that two signals that merely wander alike do not pass.
    part, whole = np.diff(caused_by(stretch.reference, stretch.control)), np.diff(stretch.control)
    return bool(part.std() > 0 and np.corrcoef(part, whole)[0, 1] ** 2 > min(0.01 + 120 / len(stretch), 0.3))


def _cut(record: Record, options: Options, validated: bool) -> int:
    """How many rows to fit."""
    split = options.split
    if split is None:
        cut = round(DEFAULT_SPLIT * len(record))
        both_excited = all(_is_excited(part, record) for part in (record[:cut], record[cut:]))
        split = DEFAULT_SPLIT if both_excited and record.usable[:cut].sum() >= MIN_ROWS and not validated else 1.0
    cut = round(split * len(record))
    needed, rows = max(MIN_ROWS, 8 * (options.order or 0), 4 * (options.delay_samples or 0)), record.usable[:cut].sum()
    if rows < needed or (cut < len(record) and record.usable[cut:].sum() < 5):
        raise InputError(
            f"has too few rows: {rows} to fit, where {needed} are needed, and {record.usable[cut:].sum()} to judge by. "
            "Change --split, or record for longer."
        )
    if np.nanmin(record.control[:cut]) == np.nanmax(record.control[:cut]):
        raise InputError("has a constant input in the part to be fitted. Raise --split.")
    return cut


def _is_excited(part: Record, whole: Record) -> bool:
    """The end of a sweep has input enough, but may have no output to judge by."""
    every = len(whole) // 300_000 * 2 + 1
    pairs = ((part.control, whole.control, 0.3), (part.measured, whole.measured, 0.15))
    return part.usable[::every].mean() > 0.2 and all(
        np.nanstd(own[::every]) > share * np.nanstd(all_of_it[::every]) for own, all_of_it, share in pairs
    )


class _Fitting:
    """Chooses how the record is fitted, and adds to `notes` what the user should know of that."""

    def __init__(self, record: Record, cut: int, options: Options, notes: list[str]) -> None:
        self._record, self._options, self._notes, part = record, options, notes, record[:cut]
        self._filled = self._instrumented = self.under_feedback = False
        if options.unstable or record.reference is not None:
            self.estimate = self._in_a_loop(part)
            return
        if part.is_whole:
            self.estimate = estimation.of_whole(part, options)
        else:
            self._filled, self.estimate = True, estimation.of_flawed(part, options)
        sample = part.longest_whole()[:_FEEDBACK_SAMPLES]
        errors = simulation_errors(self.estimate.model, sample) if len(sample) > 10 * MIN_ROWS else np.zeros(0)
        known = ~np.isnan(errors)
        if known.any() and feedback_in(sample.control[known], errors[known], _TELLING_FEEDBACK):
            self._filled, self.estimate = False, self._in_a_loop(part)

    def _in_a_loop(self, part: Record) -> Estimate:
        """An unstable plant cannot be simulated over a gap, so only the longest whole stretch is used."""
        stretch = part.longest_whole()
        if len(stretch) < max(MIN_ROWS, 8 * (self._options.order or 0)) or np.ptp(stretch.control) == 0:
            raise InputError(
                f"has gaps or clipped samples, and the longest stretch without them has {len(stretch)} rows. A record "
                "of a closed loop needs one long stretch: record it again."
            )
        if len(stretch) < len(part):
            self._notes.append(f"Only the longest whole stretch is fitted, which has {len(stretch)} rows.")
        feedback = feedback_in(stretch.control, stretch.measured)
        instrument = self._instrument(stretch)
        self.under_feedback, self._instrumented = feedback is not None or instrument is not None, instrument is not None
        if feedback and stretch.reference is None:
            self._notes.append(
                "The input follows the output, so this record was taken under feedback, and the fit allows for that. "
                "If you recorded the reference too, name it with --reference."
                if self._instrumented
                else "The input follows wholly from the output, so the fit may show the controller's inverse and not "
                "the plant. Record again with noise or steps added to the reference."
            )
        return estimation.of_whole(stretch, self._options, instrument)

    @staticmethod
    def _instrument(stretch: Record) -> Array | None:
        if stretch.reference is not None and np.ptp(stretch.reference) > 0:
            return caused_by(stretch.reference, stretch.control)
        feedback = feedback_in(stretch.control, stretch.measured)
        return None if not feedback or feedback.excitation is None else caused_by(feedback.excitation, stretch.control)

    def all_spectra(self) -> spectra.Spectra:
        record, model = self._record, self.estimate.model
        record = filled(model, record) if self._filled else record.longest_whole()
        instrument = self._instrument(record) if self._instrumented else None
        return unbiased(spectra.of_time_record(record.control, record.measured, instrument), model)


def _on_drift(found: Estimate, errors: Array, record: Record) -> list[str]:
    if not found.drifts:
        return []
    levels = [np.nanmean(part) for part in np.array_split(errors, 8) if not np.isnan(part).all()]
    if not np.std(levels) > _NOTICEABLE_DRIFT * np.nanstd(record.measured):
        return []
    return [
        f"The output drifts by about {np.ptp(levels):.2g} over the record. The fit takes that for a disturbance, and "
        "the score counts it as error."
    ]


def _on_the_gain(found: Estimate, rows: int) -> list[str]:
    slowest = 1 / (1 - np.abs(found.model.poles[found.model.poles.imag == 0]).max(initial=0.0))
    error = gain_uncertainty(found.weighted, found.model)
    if error > _UNSURE_GAIN:
        cause = f"it is uncertain by {200 * error:.0f} %" if error < 0.5 else "it could be anything"
    elif slowest * _TIME_CONSTANTS > rows:
        cause = f"the slowest pole takes {slowest:.3g} samples, and the fit has {rows}"
    else:
        return []
    return [f"The record is too short to fix the gain at 0 Hz: {cause}. Record for longer, with some slow steps."]
