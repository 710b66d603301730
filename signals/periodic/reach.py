"""Whether the actuator can make the output follow a demand. A small sine about its centre shows that."""

import math
from dataclasses import dataclass

import numpy as np

from coanda.contract.blocks import to_three_figures
from coanda.contract.errors import InputError

from ..headroom import GROWTH, GrowingDrive
from .driver import PeriodDriver, PeriodSamples
from .mean_period import Averager, MeanPeriod, required
from .period import Period

_SLOW_SAMPLES = 5000  # in a period that nearly any loop follows. A slower demand is tried at this pace first.
_SLOWEST_HZ, _MOST_S = 2.0, 8.0  # of the sine, and of the whole check
_LONGEST_BLOCK_S = 0.5  # a plant that is slower shows nothing in that time
_DWELL_S, _LAST_DWELL_S = 0.09, 0.5
_POINTS = 32  # in a period of the sine
_MOST_PERIODS = 60  # of each sign, so that all its segments fit the board's queue
_FIRST_SIZE = 0.004  # of the sensor's range
_LEAST_GROWTH = 1.5
_MOST_SWING = 0.2  # of the control's headroom
_CLEARLY_FITS, _TOLERANCE, _ADVISED = 0.7, 1.05, 0.97
_SIGMAS = 3
_HARMONICS = 4  # from 0 Hz up: enough for the control's extremes, and few enough to hold little noise
_NOT_CHECKED = "The rig is too slow to check in a few seconds whether the actuator can reach this demand."


@dataclass(frozen=True)
class _Reach:
    """Amplitudes at one frequency."""

    followed: float  # the largest that the output can have
    least: float  # what that could be, given the noise
    most: float
    unsaturated: float  # the largest demand that keeps the control off its limits, however ill it is followed


_UNBOUNDED = _Reach(math.inf, 0.0, math.inf, math.inf)


class _OutOfTime(Exception):
    """The rig has had all the probing that it may."""


def check_amplitude(driver: PeriodDriver, period: Period, learning: bool) -> list[str]:
    """Warnings, for a demand that can play. It leaves the reference about the demand's centre.

    A demand that is only too fast to follow can play, unless it is to be learnt or would saturate the control.
    """
    scale, warnings = driver.scale, []
    wanted = min(period.amplitude, amplitude_in_range(scale.reference_range, period))
    try:
        if wanted >= scale.reference_lsb:
            warnings = _check_reach(_Probe(driver, period.centre, wanted), period, learning)
    except _OutOfTime:
        warnings = [_NOT_CHECKED]
    check_range(scale.reference_range, scale.unit, period)
    return warnings


def _check_reach(probe: "_Probe", period: Period, learning: bool) -> list[str]:
    scale, frequency_hz, smooth = probe.scale, period.frequency_hz, period.is_smooth(probe.scale.rate_hz)
    slow_hz = max(scale.rate_hz / _SLOW_SAMPLES, 4 * _SLOWEST_HZ)
    reach = probe.reach_at(max(frequency_hz, slow_hz))
    if not probe.fits(reach.most) and frequency_hz < slow_hz:
        reach = probe.reach_at(frequency_hz) if frequency_hz >= _SLOWEST_HZ else probe.steady_reach(reach)
        if reach is _UNBOUNDED:
            raise _OutOfTime
    largest, most = reach.followed, reach.most
    if not probe.fits(most) and frequency_hz > _SLOWEST_HZ and not (learning and smooth):
        slow, cap = probe.reach_at(slow_hz), reach.unsaturated if smooth else math.inf
        if not probe.fits(slow.most) and slow.most < cap:
            slow = probe.steady_reach(slow)
        largest, most = max(largest, min(slow.followed, cap)), max(most, min(slow.most, cap))
    if not probe.fits(most):
        (low, high), unit = scale.limits_v, scale.unit
        raise InputError(
            f"An amplitude of {period.amplitude:g} {unit} about {period.centre:g} {unit} is out of the actuator's "
            f"reach at {frequency_hz:g} Hz: the control stays within {low:.4g} to {high:.4g} V. "
            f"The largest amplitude that fits is {to_three_figures(_ADVISED * largest, math.floor):g} {unit}."
        )
    if probe.fits(reach.most):
        return []
    found = f"{reach.followed:.2g}" if reach.most < 2 * reach.followed else f"under {reach.most:.2g}"
    return [f"At {frequency_hz:g} Hz the actuator can move the output by {found} {scale.unit}, so it will fall short."]


def amplitude_in_range(reference_range: tuple[float, float], period: Period) -> float:
    return min(period.centre - reference_range[0], reference_range[1] - period.centre)


def check_range(reference_range: tuple[float, float], unit: str, period: Period) -> None:
    (low, high), largest = reference_range, amplitude_in_range(reference_range, period)
    if period.amplitude > largest + 1e-9 * (high - low):
        cure = f"The largest amplitude that fits is {to_three_figures(largest * (1 + 1e-12), math.floor):g} {unit}."
        raise InputError(
            f"An amplitude of {period.amplitude:g} {unit} about {period.centre:g} {unit} is out of range: the sensor "
            f"shows {low:.5g} to {high:.5g} {unit}. {cure if largest > 0 else 'No amplitude fits about that offset.'}"
        )


class _Probe:
    """Small sines about the demand's centre, for a bounded time in all. The reach is scaled up from them."""

    def __init__(self, driver: PeriodDriver, centre: float, wanted: float) -> None:
        self._driver, self.scale, self._centre, self._wanted = driver, driver.scale, centre, wanted
        self._samples_left = _MOST_S * self.scale.rate_hz * (self.scale.block_s <= _LONGEST_BLOCK_S)
        self._reaches: dict[float, _Reach] = {}

    def fits(self, largest: float) -> bool:
        return self._wanted <= _TOLERANCE * largest

    def steady_reach(self, faster: _Reach) -> _Reach:
        """The reach at the slowest sine. It is unbounded if it is still growing there, as an integrator's is."""
        reach = self.reach_at(_SLOWEST_HZ, faster.followed * _MOST_SWING / 2)
        return _UNBOUNDED if reach.least > _TOLERANCE * faster.most and not self.fits(reach.most) else reach

    def reach_at(self, frequency_hz: float, size: float = math.nan) -> _Reach:
        if frequency_hz not in self._reaches:
            lowest, highest = self.scale.reference_range
            first = min(self._wanted / GROWTH, size if size > 0 else _FIRST_SIZE * (highest - lowest))
            self._reaches[frequency_hz] = self._measure(frequency_hz, GrowingDrive(first, self._wanted))
        return self._reaches[frequency_hz]

    def _measure(self, frequency_hz: float, drive: GrowingDrive) -> _Reach:
        """The sine grows until the demand clearly fits. Once it may grow no more, it is played for longer."""
        (low, high), wanted, missed, dwell_s = self.scale.limits_v, self._wanted, math.inf, _DWELL_S
        while True:
            mean = self._play_sine(size := drive.size, frequency_hz, dwell_s)
            control, waves = mean.control.wave, (mean.control, mean.output)
            swing, moved = (2 * abs(each.harmonics[1]) for each in waves)
            swing_doubt, moved_doubt = (2 * _SIGMAS * math.sqrt(each.variance[1]) for each in waves)
            spare = min(high - control.max(), control.min() - low)
            if mean.at_limit > 0.5 or spare <= 0:
                earlier, missed = missed, abs(mean.error.harmonics[0])
                if missed > 0.9 * earlier and (mean.at_limit > 0.9 or size < wanted / 100):
                    raise self._centre_out_of_reach(mean)
                if missed < size:  # or else the output is still on its way
                    drive.retreat()
                continue
            full, drift = swing + spare, _SIGMAS * math.sqrt(mean.control.variance[0])
            least_swing = max(swing - swing_doubt, self.scale.control_lsb_v / 10)
            least, best = (moved - moved_doubt) * (full - drift) / (swing + swing_doubt), full / max(swing, least_swing)
            reach = _Reach(moved * best, least, (moved + moved_doubt) * (full + drift) / least_swing, size * best)
            growth = drive.grow(size * _MOST_SWING * full / (swing + swing_doubt / _SIGMAS)) / size
            is_grown, is_longest = growth < _LEAST_GROWTH, dwell_s == _LAST_DWELL_S or frequency_hz <= 2 / _LAST_DWELL_S
            if wanted <= _CLEARLY_FITS * least or reach.most < _TOLERANCE * least or (is_grown and is_longest):
                return reach
            dwell_s = _LAST_DWELL_S if is_grown else dwell_s

    def _centre_out_of_reach(self, mean: MeanPeriod) -> InputError:
        unit = self.scale.unit
        return InputError(
            f"A demand about {self._centre:g} {unit} is out of the actuator's reach: the control is at its limit with "
            f"the output at {mean.output.harmonics[0].real:.3g} {unit}. No amplitude fits about that offset."
        )

    def _play_sine(self, size: float, frequency_hz: float, dwell_s: float) -> MeanPeriod:
        """Half way through it changes sign, so that a disturbance at its frequency is not taken for the answer."""
        driver, rate_hz = self._driver, self.scale.rate_hz
        step, move = frequency_hz / rate_hz, driver.move_samples
        half = min(max(math.ceil(dwell_s * frequency_hz), 2), _MOST_PERIODS)
        turns, settling = np.arange(2 * half * _POINTS + 1) / _POINTS, max(half // 3, 1)
        places = np.append(0, move + turns / step)
        self._samples_left -= places[-1]
        if self._samples_left < 0:
            raise _OutOfTime
        sine = self._centre + size * np.sin(2 * np.pi * (turns + turns // half / 2))
        values, averager = np.append(driver.come_to_rest(), sine), Averager(self.scale, step, math.ceil(places[-1]))
        for piece in driver.play_once(places, values):
            at = np.round(piece.time_s * rate_hz)
            halves, turn = np.divmod((at - move) * step, half)
            phase = np.where((halves >= 0) & (turn >= settling), (turn + halves / 2) % 1, math.inf)
            demand = np.interp(at, places, values)
            averager.add(PeriodSamples(piece.time_s, piece.measured, piece.control_v, demand, phase))
        return required(averager.mean(_HARMONICS), driver)
