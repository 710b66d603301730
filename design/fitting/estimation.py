"""The best model for a time record: allowing for drift, for feedback, and for samples that are left out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..lti.system import Array
from . import spectra
from .fit import Options
from .rational import Model, fit_structure, gain_uncertainty, instrumented, unbiased
from .record import MIN_ROWS, Record, bridged, runs
from .search import Search, pruned, with_integrators
from .simulation import POLISHED_SAMPLES, filled, polished, simulation_errors
from .spectra import Drift, Spectra

_SUSPECT_CYCLES = 4  # a first search trusts nothing that is slower than this many cycles in the record
_ROUGH_POINTS, _LONG_ROWS = 350, 20_000  # a longer record has little noise in each band, so fewer will do
_ROUNDS = 3
_MOST_ERRORS = 3.0  # standard errors,
_MOST_SHIFT = 0.05  # and as a share of the peak response


class Estimate(NamedTuple):
    model: Model
    plain: Spectra  # unweighted
    weighted: Spectra
    drifts: bool


def _rough(data: Spectra, rows: int, options: Options) -> Model:
    wary = data.unbiased().under_drift(Drift(_SUSPECT_CYCLES * 2 * np.pi / rows))
    wary = wary.thinned(_ROUGH_POINTS) if rows > _LONG_ROWS else wary
    return Search(wary, options.order, options.delay_samples, not options.unstable, rough=True).best()


def of_whole(record: Record, options: Options, instrument: Array | None = None, first: Model | None = None) -> Estimate:
    """A first search finds the noise, and a second is weighted by it. So no slow pole is spent on drift."""
    data, stable = spectra.of_time_record(record.control, record.measured, instrument), not options.unstable

    first = first or _rough(data, len(record), options)
    likely_delay = first.structure.delay

    model = first if instrument is None else instrumented(data, first, stable)
    for _ in range(1 if stable and instrument is None else 2):
        if instrument is None:
            residual = fit_structure(data, model.structure, stable, model.poles, effort=3 * stable).residual
        else:
            residual = instrumented(data, model, stable, steps=0).residual
        weighted = data.whitened(residual, drift := data.drift_in(residual, 1 if stable else 2))
        searched = weighted if instrument is None else unbiased(weighted, instrumented(weighted, model, stable))
        model = Search(searched, options.order, options.delay_samples, stable).best(likely_delay)
        if instrument is not None:
            model = pruned(weighted, instrumented(weighted, model, stable), stable)
        if not stable:
            model = with_integrators(weighted, model)
        elif instrument is None:
            model = _best_simulator(data, weighted, model)
    return Estimate(model, unbiased(data, model), unbiased(weighted, model), bool(drift.corner))


def _best_simulator(data: Spectra, weighted: Spectra, model: Model) -> Model:
    """The model that simulates best. Weights choose a structure well, but waste a small model on quiet frequencies.

    So it is fitted again without them, unless the noise then pulls it further than its uncertainty allows.
    """
    flat = fit_structure(data, model.structure, True, model.poles, effort=40)
    before, after = (each.system().response(np.append(0.0, data.angles)) for each in (model, flat))
    allowed = min(_MOST_ERRORS * gain_uncertainty(weighted, model), _MOST_SHIFT)
    return flat if np.abs(after - before).max() <= allowed * np.abs(before).max() else model


def of_flawed(record: Record, options: Options) -> Estimate:
    """The search needs a whole record, so the holes are filled from a model that was fitted around them.

    That repeats until the structure stays the same.
    """
    liveliest = max(
        (
            record[start : start + POLISHED_SAMPLES]
            for start in range(0, max(len(record) - POLISHED_SAMPLES, 0) + 1, POLISHED_SAMPLES // 2)
        ),
        key=lambda part: part.measured[part.usable].var() * part.usable.sum() if part.usable.any() else 0,
    )
    longest, starts = record.longest_whole(), [Record(bridged(record.control), bridged(record.measured))]
    if len(longest) >= 2 * MIN_ROWS and longest.control.std() > 0.5 * np.nanstd(record.control):
        starts = [longest, *starts] if len(longest) < 0.4 * len(record) else [longest]
    # A search on bridged holes may spend poles on them, so plain low orders start too.
    kinds = [options] if options.order else [options, *(replace(options, order=order) for order in (2, 4))]
    models = [
        _rough(spectra.of_time_record(each.control, each.measured), len(each), kind)
        for each in starts
        for kind in kinds
    ]
    around = min(
        (_settled(model, liveliest, options) for model in models),
        key=lambda model: _information_criterion(model, liveliest),
    )
    for _ in range(_ROUNDS):
        found = of_whole(filled(around, record), options, first=around)
        if found.model.structure == around.structure:
            break
        last, around = around, polished(found.model, liveliest)
        grew = sum(around.structure[:2]) > sum(last.structure[:2])
        if grew and _information_criterion(around, liveliest) > _information_criterion(
            last, liveliest
        ):  # the real samples do not bear it out
            return found._replace(model=last)
    return found


def _settled(model: Model, record: Record, options: Options) -> Model:
    """The model polished, with its delay moved while that helps. A second term stands for part of a sample."""
    if model.structure.terms == 1 < model.structure.order:
        model = replace(
            model, structure=model.structure._replace(terms=2), gains=np.append(model.gains, model.gains / 2)
        )
    model = polished(model, record)
    for step in (1, -1) if options.delay_samples is None and model.structure.order <= 4 else ():
        while (delay := model.structure.delay + step) >= 0:
            trial = polished(replace(model, structure=model.structure._replace(delay=delay)), record)
            if not _information_criterion(trial, record) < _information_criterion(model, record) - 1e-3:
                break
            model = trial
    return model


def _information_criterion(model: Model, record: Record) -> float:
    """A stricter BIC for each sample: lower is better. Each stretch's starting state counts among the parameters."""
    errors = simulation_errors(model, record)
    count, (order, terms, _) = int(np.count_nonzero(~np.isnan(errors))) + 1, model.structure
    numbers = 2 * np.log(count) * (order + terms) + 2 * order * len(runs(~np.isnan(record.control)))
    return float(np.log(np.nansum(errors**2) / count + 1e-300) + numbers / count) if count > MIN_ROWS else np.inf
