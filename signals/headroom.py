"""How large a drive may be. Every experiment begins small, and grows only as far as its last try left room for."""

import math

GROWTH = 4.0  # at most, from one try to the next
_MOST_SURPRISE = 64.0
_SPARE = 0.85  # a short try gives the gain only to about 10 %
_RESONANT = 1.15  # times the static gain
_TIME_CONSTANTS = 4.0  # in a settling time


class GrowingDrive:
    """The size of an experiment's drive, from `first` up to `most`. It never rises more than fourfold at once."""

    def __init__(self, first: float, most: float = math.inf) -> None:
        self.size, self._most = min(first, most), most

    def grow(self, *allowed: float) -> float:
        """The next size. Each of `allowed` is the size at which the last try would have met one of its bounds.

        The drive shrinks to a bound that it has passed. A bound that the try did not show is NaN, and allows no growth.
        """
        known = (self.size if math.isnan(size) else size for size in allowed)
        self.size = min(GROWTH * self.size, self._most, *known)
        return self.size

    def retreat(self) -> None:
        """Shrink after a try that met a limit, and so does not show by how much it was too large."""
        self.size /= GROWTH


class SineHeadroom:
    """The amplitudes of a stepped sine that keep the output from `lowest` to `highest`, even at a resonance.

    `static_gain` is the output for each volt of a steady level.
    """

    def __init__(self, lowest: float, highest: float, static_gain: float, settle_s: float) -> None:
        self._lowest, self._highest, self._settle_s = lowest, highest, settle_s
        self._static_gain = abs(static_gain) or 1e-300
        self._allowed_v = {0.0: (highest - lowest) / 2 / self._static_gain}  # by frequency
        self._peaking = {0.0: 1.0}  # each tone's gain over the static one

    def first_v(self, frequency_hz: float) -> float:
        """An amplitude small enough for the sharpest peak that the plant's settling allows beside the nearest tone."""
        nearest = min(self._allowed_v, key=lambda hz: abs(hz - frequency_hz))
        surprise = math.hypot(1, 2 * math.pi * (frequency_hz - nearest) * self._settle_s / _TIME_CONSTANTS)
        return self._allowed_v[nearest] / min(max(surprise, GROWTH), _MOST_SURPRISE)

    def allowed_v(self, frequency_hz: float, gain: float, mean: float) -> float:
        """The amplitude that is allowed, from what a sine at this frequency has just done."""
        self._peaking[frequency_hz] = max(gain / self._static_gain, 1e-9)
        headroom = _SPARE * max(min(self._highest - mean, mean - self._lowest), 0.0)
        self._allowed_v[frequency_hz] = headroom / self._static_gain / self._crest(frequency_hz)
        return self._allowed_v[frequency_hz]

    def _crest(self, frequency_hz: float) -> float:
        """The output's peak over the static one, if the plant is one mode at its highest gain so far.

        At r times the mode's frequency, a sine's start rings it by r times the steady swing. The end of the smaller
        try before rings it too. The ringing adds to the sine half a beat later, by when some of it has died away.
        """
        steady = self._peaking[frequency_hz]
        peak_hz = max((hz for hz in self._peaking if hz <= frequency_hz), key=self._peaking.__getitem__)
        if peak_hz == frequency_hz or self._peaking[peak_hz] < _RESONANT:
            ratio = max(math.sqrt(max(1 - 1 / steady, 0.0)), 0.01)
            ringing = steady * (ratio + 1 / GROWTH)
        else:
            ratio = frequency_hz / peak_hz
            ringing = (1 + 1 / GROWTH) * (steady + min(steady * (ratio - 1), 1 / (ratio + 1)))
        beats = self._settle_s * frequency_hz * abs(1 - 1 / ratio)  # in a settling time
        return steady + ringing * math.exp(-_TIME_CONSTANTS / 2 / max(beats, 1e-9))
