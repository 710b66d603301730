"""Whether the actuator can make the output follow a demand. A small sine about its centre shows that."""

import math
from dataclasses import dataclass

import numpy as np

from coanda.contract.errors import InputError

from .follower import Follower, PeriodSamples
from .mean_period import Averager, MeanPeriod
from .period import Period
from .records import required

_SLOW_SAMPLES = 5000  # in a period that nearly any loop follows. A slower demand is tried at this pace first.
_GLIDE_S, _DWELL_S, _LEAST_DWELL_SAMPLES = 0.05, 0.09, 500
_POINTS = 32  # in a period of the sine
_MOST_PERIODS = 30  # of each sign, so that all its segments fit the board's queue
_FIRST_SIZE = 0.004  # of the sensor's range
_GROWTH, _MOST_TRIES = 4, 12
_FULL_SWING = 0.6  # of the control's room. A sine this large has met most of the nonlinearity.
_CLEARLY_FITS, _TOLERANCE, _ADVISED = 0.7, 1.05, 0.97
_SIGMAS = 3
_HARMONICS = 4  # from 0 Hz up: enough for the control's extremes, and few enough to hold little noise


@dataclass(frozen=True)
class _Room:
    """Amplitudes at one frequency."""

    followed: float  # the largest that the output can have
    perhaps: float  # the most that that could be, given the noise
    unsaturated: float  # the largest demand that keeps the control off its limits, however ill it is followed


def check_amplitude(follower: Follower, period: Period, learning: bool) -> list[str]:
    """Warnings, for a demand that can play. If this raises, the reference is put back.

    A demand that is only too fast to follow can play, unless it is to be learnt or would saturate the control.
    """
    scale, centre, asked = follower.scale, period.centre, period.amplitude
    before, in_range = follower.come_to_rest(), amplitude_in_range(follower.scale.reference_range, period)
    wanted, frequency_hz, slow_hz = min(asked, in_range), period.frequency_hz, scale.rate_hz / _SLOW_SAMPLES
    if wanted < scale.reference_lsb:
        check_range(scale.reference_range, scale.unit, period)
        return []
    try:
        room = _room_at(follower, centre, wanted, max(frequency_hz, slow_hz))
        while not _fits(wanted, room.perhaps) and slow_hz > frequency_hz:
            faster, slow_hz = room, max(slow_hz / 10, frequency_hz)
            if (room := _room_at(follower, centre, wanted, slow_hz)).followed < _TOLERANCE * faster.followed:
                break
        largest, most, smooth = room.followed, room.perhaps, period.is_smooth(scale.rate_hz)
        if not _fits(wanted, most) and frequency_hz > slow_hz and not (learning and smooth):
            slow, cap = _room_at(follower, centre, wanted, slow_hz), room.unsaturated if smooth else math.inf
            largest, most = max(largest, min(slow.followed, cap)), max(most, min(slow.perhaps, cap))
        if not _fits(wanted, most):
            (low, high), unit = scale.limits_v, scale.unit
            raise InputError(
                f"An amplitude of {asked:g} {unit} about {centre:g} {unit} is out of the actuator's reach at "
                f"{frequency_hz:g} Hz: the control stays within {low:.4g} to {high:.4g} V. "
                f"The largest amplitude that fits is {_rounded_down(_ADVISED * largest):g} {unit}."
            )
        check_range(scale.reference_range, scale.unit, period)
    except InputError:
        glide_to(follower, before)
        raise
    if _fits(wanted, room.perhaps):
        return []
    found = f"{room.followed:.2g}" if room.perhaps < 2 * room.followed else f"under {room.perhaps:.2g}"
    return [f"At {frequency_hz:g} Hz the actuator can move the output by {found} {scale.unit}, so it will fall short."]


def amplitude_in_range(reference_range: tuple[float, float], period: Period) -> float:
    return min(period.centre - reference_range[0], reference_range[1] - period.centre)


def check_range(reference_range: tuple[float, float], unit: str, period: Period) -> None:
    (low, high), largest = reference_range, amplitude_in_range(reference_range, period)
    if period.amplitude > largest + 1e-9 * (high - low):
        cure = f"The largest amplitude that fits is {_rounded_down(largest):g} {unit}."
        raise InputError(
            f"An amplitude of {period.amplitude:g} {unit} about {period.centre:g} {unit} is out of range: the sensor "
            f"shows {low:.5g} to {high:.5g} {unit}. {cure if largest > 0 else 'No amplitude fits about that offset.'}"
        )


def glide_to(follower: Follower, level: float) -> None:
    if abs((now := follower.come_to_rest()) - level) > follower.scale.reference_lsb / 2:
        for _ in follower.play_once(np.array([0.0, _glide_samples(follower)]), np.array([now, level])):
            pass


def _fits(amplitude: float, largest: float) -> bool:
    return amplitude <= _TOLERANCE * largest


def _rounded_down(value: float) -> float:
    last_place = 10.0 ** (math.floor(math.log10(value)) - 2) if value > 0 else 1
    return math.floor(value / last_place + 1e-9) * last_place


def _glide_samples(follower: Follower) -> int:
    return max(round(_GLIDE_S * follower.scale.rate_hz), _LEAST_DWELL_SAMPLES // 10)


def _room_at(follower: Follower, centre: float, wanted: float, frequency_hz: float) -> _Room:
    """The sine grows until the demand clearly fits, or the control has used most of its room."""
    (low, high), (lowest, highest) = follower.scale.limits_v, follower.scale.reference_range
    size, missed = min(wanted / _GROWTH, _FIRST_SIZE * (highest - lowest)), math.inf
    for tries_left in range(_MOST_TRIES)[::-1]:
        mean = _play_sine(follower, centre, size, frequency_hz)
        control = mean.control.wave
        swing, moved = (2 * abs(each.harmonics[1]) for each in (mean.control, mean.output))
        swing_doubt, moved_doubt = (2 * _SIGMAS * math.sqrt(each.variance[1]) for each in (mean.control, mean.output))
        spare = min(high - control.max(), control.min() - low)
        if mean.at_limit > 0.5 or spare <= 0:
            earlier, missed = missed, abs(mean.error.harmonics[0])
            if missed > 0.9 * earlier and (mean.at_limit > 0.9 or size < wanted / 100):
                break
            size /= _GROWTH if missed < size else 1  # or else the output is still on its way
            continue
        full, drift = swing + spare, _SIGMAS * math.sqrt(mean.control.variance[0])
        least_swing = max(swing - swing_doubt, follower.scale.control_lsb_v / 10)
        at_least = (moved - moved_doubt) * (full - drift) / (swing + swing_doubt)
        growth = min(_GROWTH, 0.8 * full / (swing + swing_doubt), wanted / size)
        if wanted <= _CLEARLY_FITS * at_least or swing >= _FULL_SWING * full or growth < 1.1 or not tries_left:
            best = full / max(swing, least_swing)
            return _Room(moved * best, (moved + moved_doubt) * (full + drift) / least_swing, size * best)
        size *= growth
    unit = follower.scale.unit
    raise InputError(
        f"A demand about {centre:g} {unit} is out of the actuator's reach: the control is at its limit with the output "
        f"at {mean.output.harmonics[0].real:.3g} {unit}. No amplitude fits about that offset."
    )


def _play_sine(follower: Follower, centre: float, size: float, frequency_hz: float) -> MeanPeriod:
    """Half way through it changes sign, so that a disturbance at its frequency is not taken for the loop's answer."""
    scale, glide = follower.scale, _glide_samples(follower)
    step = frequency_hz / scale.rate_hz
    half = min(max(math.ceil(max(_DWELL_S * scale.rate_hz, _LEAST_DWELL_SAMPLES) * step), 2), _MOST_PERIODS)
    turns, settling = np.arange(2 * half * _POINTS + 1) / _POINTS, max(half // 3, 1)
    places = np.append(0, glide + turns / step)
    values = np.append(follower.come_to_rest(), centre + size * np.sin(2 * np.pi * (turns + turns // half / 2)))
    averager = Averager(scale, step, math.ceil(places[-1]))
    for piece in follower.play_once(places, values):
        at = np.round(piece.time_s * scale.rate_hz)
        halves, turn = np.divmod((at - glide) * step, half)
        phase = np.where((halves >= 0) & (turn >= settling), (turn + halves / 2) % 1, math.inf)
        averager.add(PeriodSamples(piece.time_s, piece.measured, piece.control_v, np.interp(at, places, values), phase))
    return required(averager.mean(_HARMONICS), follower)
