"""The best model for a time record: allowing for drift, for feedback, and for samples that are left out."""

from typing import NamedTuple

import numpy as np

from ..linear import Array
from . import spectra
from .fit import Options
from .rational import Model, fit_structure, gain_uncertainty, instrumented
from .record import MIN_ROWS, Record, bridged, runs
from .search import Search, pruned, with_integrators
from .simulation import POLISHED_SAMPLES, filled, polished, simulation_errors
from .spectra import Spectra

_SUSPECT_CYCLES = 4  # a first search trusts nothing that is slower than this many cycles in the record
_ROUGH_POINTS, _LONG_ROWS = 350, 20_000  # a longer record has little noise in each band, so fewer will do
_ROUNDS = 3
_MOST_ERRORS = 3.0  # standard errors,
_MOST_SHIFT = 0.05  # and as a share of the peak response


class Estimate(NamedTuple):
    model: Model
    plain: Spectra  # unweighted
    weighted: Spectra
    drift_corner: float  # in radians a sample, or 0


def unbiased(data: Spectra, model: Model) -> Spectra:
    if data.instrument is None:
        return data
    return data.unbiased(model.system().response(data.angles), max(model.structure.delay, 0))


def _rough(data: Spectra, rows: int, options: Options) -> Model:
    wary = data.unbiased().under_drift(_SUSPECT_CYCLES * 2 * np.pi / rows)
    wary = wary.thinned(_ROUGH_POINTS) if rows > _LONG_ROWS else wary
    return Search(wary, options.order, options.delay_samples, not options.unstable, rough=True).best()


def of_whole(record: Record, options: Options, instrument: Array | None = None, first: Model | None = None) -> Estimate:
    """A first search finds the noise, and a second is weighted by it. So no slow pole is spent on drift."""
    data, stable = spectra.of_time_record(record.control, record.measured, instrument), not options.unstable

    first = first or _rough(data, len(record), options)
    likely_delay = first.structure.delay

    def search(weighted: Spectra) -> Model:
        return Search(weighted, options.order, options.delay_samples, stable).best(likely_delay)

    if instrument is None:
        residual = fit_structure(data, first.structure, stable, first.poles, effort=3).residual
        weighted = data.whitened(residual, corner := data.drift_corner(residual))
        model = search(weighted)
        model = _best_simulator(data, weighted, model) if stable else model
    else:
        model = instrumented(data, first, stable)
        for _ in range(_ROUNDS - 1):
            residual = instrumented(data, model, stable, steps=0).residual
            weighted = data.whitened(residual, corner := data.drift_corner(residual))
            model = instrumented(weighted, search(unbiased(weighted, instrumented(weighted, model, stable))), stable)
            model = pruned(weighted, model, stable)
    model = model if stable else with_integrators(weighted, model)
    return Estimate(model, unbiased(data, model), unbiased(weighted, model), corner)


def _best_simulator(data: Spectra, weighted: Spectra, model: Model) -> Model:
    """Weights choose the structure well, but spend a small model's few numbers on quiet frequencies.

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
        starts = [longest] + starts * (len(longest) < 0.4 * len(record))
    models = [_rough(spectra.of_time_record(each.control, each.measured), len(each), options) for each in starts]
    around = min((polished(model, liveliest) for model in models), key=lambda model: _badness(model, liveliest))
    for _ in range(_ROUNDS):
        found = of_whole(filled(around, record), options, first=around)
        if found.model.structure == around.structure:
            break
        around = polished(found.model, liveliest)
    return found


def _badness(model: Model, record: Record) -> float:
    """An information criterion. Each stretch's starting state counts too."""
    errors = simulation_errors(model, record)
    count, (order, terms, _) = int(np.count_nonzero(~np.isnan(errors))) + 1, model.structure
    numbers = 2 * np.log(count) * (order + terms) + 2 * order * len(runs(~np.isnan(record.control)))
    return float(np.log(np.nansum(errors**2) / count + 1e-300) + numbers / count) if count > MIN_ROWS else np.inf
