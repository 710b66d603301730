"""A model's errors on a time record. Each unbroken stretch has its own starting state, so none runs across a gap."""

from dataclasses import replace

import numpy as np
from scipy import optimize, signal, special

from ..lti.system import Array, Complex, System, balanced, impulse_states
from ..lti.toolbox import kalman_gain
from .rational import Model, held_stable
from .record import Record, bridged, runs

_LONGEST_START = 100_000  # how much of a stretch sets its starting state
POLISHED_SAMPLES = 30_000
_NOISE_RATIOS = 10.0 ** np.arange(-8, 9)


def simulated(model: Model, control: Array, poles: Complex | None = None) -> Array:
    """From rest, and without the delay. `poles` stand in for the model's."""
    roots = np.roots(model.gains[::-1])  # in 1 - 1/z
    gains = np.trim_zeros(model.gains, "b")
    gain = float((gains[-1] * np.prod(1 - roots)).real) if len(gains) else 0.0
    output = signal.sosfilt(signal.zpk2sos(1 / (1 - roots), model.poles if poles is None else poles, gain), control)
    if model.structure.delay >= 0:
        output[1:], output[0] = output[:-1], 0.0
    return np.asarray(output)


def _delay_in(model: Model, record: Record) -> int:
    return min(max(model.structure.delay, 0), len(record) // 2)


def _centred(values: Array) -> Array:
    whole = bridged(values)
    return whole - (whole.mean() if whole is values else np.nanmean(values))


def simulation_errors(model: Model, record: Record, fitted: int = 0) -> Array:
    """NaN where a sample is left out. Starting states are fitted to the first `fitted` samples, where they can be."""
    delay = _delay_in(model, record)
    errors = record.measured.copy()
    with np.errstate(all="ignore"):
        errors[delay:] -= simulated(model, _centred(record.control)[: len(record) - delay])
        return _without_starts(errors, model.system(), ~np.isnan(record.control), delay, fitted)


def prediction_errors(model: Model, record: Record, fitted: int = 0) -> Array:
    """One sample ahead, by the model's Kalman filter, with whichever ratio of noises suits the fitted samples."""
    a, b, c, _ = system = model.system()
    scale = 1 / max(float(np.abs(system.response(0.1))), 1e-100)

    def errors(part: Record, ratio: float, first: int) -> Array:
        gain = kalman_gain(a, c, ratio * scale**2 * np.outer(b, b))
        observer = System(a - np.outer(gain, c), b, c)
        delay, poles = _delay_in(model, part), observer.poles
        found = signal.sosfilt(signal.zpk2sos(model.poles, poles, 1.0), _centred(part.measured))
        found[delay:] -= simulated(model, _centred(part.control)[: len(part) - delay], poles)
        known = part.usable[delay:] & part.usable[: len(part) - delay]
        return _without_starts(found, observer, np.pad(known, (0, delay)), delay, first)

    def cost(ratio: float) -> float:
        try:
            return float(
                np.nan_to_num(
                    np.nanstd(errors(record[: min(fitted or len(record), POLISHED_SAMPLES)], ratio, 0)), nan=np.inf
                )
            )
        except ValueError:
            return np.inf

    with np.errstate(all="ignore"):
        best = min(_NOISE_RATIOS, key=cost)
        return errors(record, best, fitted) if cost(best) < np.inf else record.measured - np.nanmean(record.measured)


def _without_starts(errors: Array, system: System, known: np.ndarray, delay: int, fitted: int) -> Array:
    """Takes out each stretch's free response, and one offset. Outputs that follow from unknown inputs become NaN."""
    errors[:delay] = np.nan
    shifted, known = errors[delay:], known[: len(errors) - delay]
    shifted[~known] = np.nan
    a, _, c, _ = balanced(system._replace(b=system.b + 1e-3 * np.abs(system.b).max()))
    lasts = 40 / max(1 - np.abs(system.poles).max(), 1e-9) + system.order
    free = np.nan_to_num(impulse_states(a.T, c[:, None], int(min(lasts, _LONGEST_START, len(errors))))[..., 0])
    end_of_fit = max(fitted - delay, 0) or len(shifted)
    heads, total, weight = [], 0.0, 0.0
    for start, end in runs(known):
        stretch = shifted[start:end]
        used = stretch[: end_of_fit - start] if end_of_fit - start > 2 * system.order else stretch
        rows = np.flatnonzero(~np.isnan(used[: len(free)]))
        if np.count_nonzero(~np.isnan(used[: len(free) + 2 * system.order])) <= 2 * system.order and len(
            stretch
        ) < 3 * len(free):
            stretch[:] = np.nan  # its starting state would explain it all
            continue
        both = np.column_stack([used[rows], np.ones(len(rows))])
        own, of_offset = (free[: len(stretch)] @ np.linalg.lstsq(free[rows], both, rcond=1e-9)[0]).T
        stretch[: len(free)] -= own
        heads.append((stretch[: len(free)], of_offset))
        total += np.nansum(used)
        weight += np.count_nonzero(~np.isnan(used)) - of_offset[rows].sum()
    for head, of_offset in heads:
        head += total / (weight + 1e-9) * of_offset
    errors -= np.nansum(errors) / max(int(np.count_nonzero(~np.isnan(errors))), 1)
    return errors


def filled(model: Model, record: Record) -> Record:
    """A whole record that departs from the model just as the usable samples do, and nowhere else."""
    control, delay = bridged(record.control), _delay_in(model, record)
    errors = simulation_errors(model, record)
    output = np.nan_to_num(errors)
    level = control[: len(record) - delay] - control[0]
    output[delay:] += simulated(model, level)
    if record.clipped is not None and (noise := np.nanstd(errors)) > 0:
        # Near a rail only the noise that points away is seen. So a clipped sample gets its mean beyond the rail.
        at = ~np.isnan(record.clipped)
        side = np.sign(record.clipped[at] - np.nanmean(record.measured))
        short = side * (record.clipped[at] - output[at] - np.nanmean(record.measured - output)) / noise
        output[at] += side * noise * np.sqrt(2 / np.pi) / special.erfcx(np.clip(short, -8, 3) / np.sqrt(2))
    return Record(control, output, record.reference)


def polished(model: Model, record: Record) -> Model:
    """The stable model of this structure with the least error on the usable samples."""
    order, speed = model.structure.order, np.exp(np.log(np.abs(model.poles - 1) + 1e-9).mean())
    powers = speed ** np.arange(order + 1)
    size = np.linalg.norm(model.gains * powers[: len(model.gains)]) / powers[: len(model.gains)]

    def built(numbers: Array) -> Model:
        poles = 1 + np.roots(np.append(1, numbers[:order]) * powers).astype(complex)
        return replace(model, poles=held_stable(poles), gains=numbers[order:] * size)

    start = np.concatenate([(np.poly(model.poles - 1).real / powers)[1:], model.gains / size])
    spread = np.nanstd(record.measured)
    found = optimize.least_squares(
        lambda numbers: np.nan_to_num(simulation_errors(built(numbers), record) / spread, posinf=1e6, neginf=-1e6),
        start,
        x_scale="jac",
        diff_step=1e-6,
        ftol=1e-4,
        max_nfev=25,
    )
    return built(found.x)
