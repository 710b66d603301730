"""A model's errors on a time record. Each unbroken stretch has its own starting state, so none runs across a gap."""

from dataclasses import replace

import numpy as np
from scipy import optimize, signal, special

from coanda.signals.capture import bridged

from ..lti.system import Array, Complex, System, balanced, impulse_states
from ..lti.toolbox import kalman_gain
from .rational import THOROUGH, WORTH_A_STEP, Model, held_stable
from .record import SAMPLE_ROWS, Record, runs

_LONGEST_START = 100_000  # how much of a stretch sets its starting state, which bounds the memory
_SHORT_STRETCH = 3  # in lengths of the free response. A longer stretch shows the plant whatever its start.
_NOISE_RATIOS = 10.0 ** np.arange(-8, 9)  # for a predictor: from trusting the model wholly to trusting the sensor


def simulated(model: Model, control: Array, poles: Complex | None = None) -> Array:
    """The model's output from rest, without the delay. `poles` stand in for the model's."""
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
    """The measured output less the simulated, or NaN. Starting states are fitted to the first `fitted` samples."""
    delay = _delay_in(model, record)
    errors = record.measured.copy()
    with np.errstate(all="ignore"):
        errors[delay:] -= simulated(model, _centred(record.control)[: len(record) - delay])
        return _without_starts(errors, model.system(), ~np.isnan(record.control), delay, fitted)


def prediction_errors(model: Model, record: Record, fitted: int = 0) -> Array:
    """The errors of the model's Kalman predictor, with whichever ratio of noises suits the fitted samples."""
    a, b, c, _ = system = model.system()
    scale = 1 / max(float(np.abs(system.response(0.1))), 1e-100)  # any angle away from z = 1 will do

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
            found = errors(record[: min(fitted or len(record), SAMPLE_ROWS)], ratio, 0)
            return float(np.nan_to_num(np.nanstd(found), nan=np.inf))
        except ValueError:
            return np.inf

    with np.errstate(all="ignore"):
        best = min(_NOISE_RATIOS, key=cost)
        return errors(record, best, fitted) if cost(best) < np.inf else record.measured - np.nanmean(record.measured)


def _without_starts(errors: Array, system: System, known: np.ndarray, delay: int, fitted: int) -> Array:
    """The errors less each stretch's free response, and less one offset. They are NaN where the input is not `known`.

    With F the free responses, stretch k is e_k = F x_k + offset. Least squares on its fitted rows gives
    F x_k = P_k e_k - offset P_k 1, where P_k projects onto F. The offset then follows from the sum of what is left.
    """
    shifted, known = errors[delay:], known[: len(errors) - delay]
    free, order = _free_responses(system, len(errors)), system.order
    end_of_fit = max(fitted - delay, 0) or len(shifted)
    cleaned, of_offset = np.full(len(shifted), np.nan), np.zeros(len(shifted))
    total = weight = 0.0
    for start, end in runs(known):
        stretch, head = shifted[start:end], slice(start, min(end, start + len(free)))
        used = end_of_fit - start if end_of_fit - start > 2 * order else len(stretch)
        usable = np.flatnonzero(~np.isnan(stretch[:used]))
        too_few_for_a_start = np.count_nonzero(usable < len(free) + 2 * order) <= 2 * order
        if too_few_for_a_start and len(stretch) < _SHORT_STRETCH * len(free):
            continue  # a stretch this short is explained wholly by its starting state
        rows = usable[usable < len(free)]
        states = np.linalg.lstsq(free[rows], np.column_stack([stretch[rows], np.ones(len(rows))]), rcond=1e-9)[0]
        own, of_offset[head] = (free[: len(stretch)] @ states).T
        cleaned[start:end] = stretch
        cleaned[head] -= own
        total += np.nansum(cleaned[start:end][:used])
        weight += len(usable) - of_offset[start + rows].sum()
    cleaned += total / (weight + 1e-9) * of_offset
    cleaned -= np.nansum(cleaned) / max(int(np.count_nonzero(~np.isnan(cleaned))), 1)
    return np.pad(cleaned, (delay, 0), constant_values=np.nan)


def _free_responses(system: System, most_samples: int) -> Array:
    """The output from each state with no input, as columns, for as long as they last."""
    a, _, c, _ = balanced(system._replace(b=system.b + 1e-3 * np.abs(system.b).max()))  # so that no state is dropped
    lasts = -np.log(np.finfo(float).eps) / max(1 - np.abs(system.poles).max(), 1e-9) + system.order
    return np.nan_to_num(impulse_states(a.T, c[:, None], int(min(lasts, _LONGEST_START, most_samples)))[..., 0])


def filled(model: Model, record: Record) -> Record:
    """The record with its gaps filled from the model, so that only the usable samples depart from the model."""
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
        diff_step=1e-6,  # the default is lost in the rounding of a long simulation
        ftol=1 - WORTH_A_STEP,
        max_nfev=THOROUGH,
    )
    return built(found.x)
