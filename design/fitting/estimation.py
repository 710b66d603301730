"""The best model for a time record: allowing for drift, for feedback, and for samples that are left out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coanda.signals.capture import bridged

from ..lti.system import Array
from . import spectra
from .fit import Options
from .rational import QUICK, THOROUGH, WORTH_A_STEP, Model, fit_structure, gain_uncertainty, instrumented, unbiased
from .record import SAMPLE_ROWS, Record
from .search import SURE_GAIN, Search, under_feedback, with_integrators, without_tones
from .simulation import filled, polished, simulation_errors
from .spectra import STANDS_OUT, Drift, Spectra

SLOW_CYCLES = 4  # anything with fewer cycles in the record cannot be told from drift
_ROUGH_POINTS = 350  # a long record has little noise in each band, so a third of them will do for a first search
_ROUNDS = 3  # of filling a record's holes, after which only a weak pole still comes and goes


class Estimate(NamedTuple):
    model: Model
    plain: Spectra  # unweighted
    weighted: Spectra
    drifts: bool


def _rough(data: Spectra, rows: int, options: Options) -> Model:
    wary = data.unbiased().under_drift(Drift(SLOW_CYCLES * 2 * np.pi / rows))
    wary = wary.thinned(_ROUGH_POINTS) if rows > SAMPLE_ROWS else wary
    return Search(wary, options.order, options.delay_samples, not options.unstable, rough=True).best()


def of_whole(
    record: Record, options: Options, instrument: Array | None = None, first: Model | None = None, linear: bool = True
) -> Estimate:
    """The estimate from a record with no gaps. A first search finds the noise, and a second is weighted by it."""
    data = replace(spectra.of_time_record(record.control, record.measured, instrument), linear=linear)
    stable = not options.unstable
    first = first or _rough(data, len(record), options)
    likely_delay = first.structure.delay
    if instrument is None and not options.order:
        data, first = without_tones(data, first)

    model = first if instrument is None else instrumented(data, first, stable)
    for _ in range(1 if stable and instrument is None else 2):
        if instrument is None:
            residual = fit_structure(data, model.structure, stable, model.poles, effort=QUICK * stable).residual
        else:
            residual = instrumented(data, model, stable, steps=0).residual
        weighted = data.whitened(residual, drift := data.drift_in(residual, 1 if stable else 2))
        searched = weighted if instrument is None else unbiased(weighted, instrumented(weighted, model, stable))
        last, model = model, Search(searched, options.order, options.delay_samples, stable).best(likely_delay)
        if instrument is not None:
            model = under_feedback(weighted, [model, last], stable)
        elif not options.order:
            weighted, model = without_tones(weighted, model)
            data = replace(data, tones=weighted.tones)
        if not stable:
            model = with_integrators(weighted, model)
        elif instrument is None:
            model = _best_simulator(data, weighted, model)
    return Estimate(model, unbiased(data, model), unbiased(weighted, model), bool(drift.corner))


def _best_simulator(data: Spectra, weighted: Spectra, model: Model) -> Model:
    """The model that simulates best. Weights choose a structure well, but waste a small model on quiet frequencies.

    So it is fitted again without them, unless the noise then pulls it further than its uncertainty allows.
    """
    flat = fit_structure(data, model.structure, True, model.poles, effort=THOROUGH)
    before, after = (each.system().response(np.append(0.0, data.angles)) for each in (model, flat))
    allowed = min(STANDS_OUT * gain_uncertainty(weighted, model), SURE_GAIN)
    return flat if np.abs(after - before).max() <= allowed * np.abs(before).max() else model


def of_flawed(record: Record, options: Options) -> Estimate:
    """The estimate from a record with gaps.

    The search needs a whole record, so the gaps are filled from a model that was fitted around them. That repeats until
    the structure stays the same.
    """
    liveliest = max(
        (
            record[start : start + SAMPLE_ROWS]
            for start in range(0, max(len(record) - SAMPLE_ROWS, 0) + 1, SAMPLE_ROWS // 2)
        ),
        key=lambda part: part.measured[part.usable].var() * part.usable.sum() if part.usable.any() else 0,
    )
    model = _rough(spectra.of_time_record(bridged(record.control), bridged(record.measured)), len(record), options)
    for _ in range(_ROUNDS):
        around = polished(model, liveliest)
        around = _with_best_delay(around, liveliest) if options.delay_samples is None else around
        found = of_whole(filled(around, record), options, first=around)
        if (model := found.model).structure == around.structure:
            break
    return found


def _with_best_delay(model: Model, record: Record) -> Model:
    """The model with the delay that best fits the real samples. Filled gaps would only confirm the old delay."""

    def error(each: Model) -> float:
        return float(np.nanstd(simulation_errors(each, record)))

    for step in (1, -1):
        while (delay := model.structure.delay + step) >= 0:
            trial = polished(replace(model, structure=model.structure._replace(delay=delay)), record)
            if not error(trial) < WORTH_A_STEP * error(model):
                break
            model = trial
    return model
