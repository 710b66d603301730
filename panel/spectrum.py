"""The spectrum of the live output, and the steady tones in it."""

import threading
from typing import Any

import numpy as np

from coanda.design.lti.system import Array
from coanda.design.noise.periodogram import band_powers, is_worth_rejecting, steady_tones
from coanda.design.noise.spectrum import alias_hz
from coanda.design.rig.controller_table import RejectTable
from coanda.signals.capture import bridged

from .live import History

_LEAST_SAMPLES, _MOST_SAMPLES = 64, 1 << 17
_MOST_LOST = 0.1
_POINTS, _MOST_TONES = 400, 3
_CARRIER_HARMONICS = 5
_FREQUENCY_DOUBT = 0.4  # a tone's frequency is known to within this width, over the record's length


class LiveSpectrum:
    """It is worked out again each time that half of the history is new, since finding tones takes a while."""

    def __init__(self) -> None:
        self._lock, self._found = threading.Lock(), dict[str, Any]()
        self._history: History | None = None
        self._added = self._excited = 0  # the history's count when it was last read, and when the loop was last excited

    def of(self, history: History, carrier_hz: float, is_excited: bool) -> dict[str, Any]:
        with self._lock:
            if history is not self._history:
                self._history, self._added, self._excited = history, 0, 0
            if is_excited:
                self._excited = history.added
            if history.added - self._added >= min(self._added, history.length / 2):
                self._added = history.added
                self._found = _spectrum(history, carrier_hz, self._added - self._excited >= history.length)
            if is_excited:
                return self._found | {"tones": [], "words": "Tones are not looked for during a test or a waveform."}
            return self._found


def _spectrum(history: History, carrier_hz: float, is_quiet: bool) -> dict[str, Any]:
    (reference, measured, _), rate_hz = history.samples()[:, -_MOST_SAMPLES:], history.rate_hz
    found: dict[str, Any] = {"frequency_hz": [], "density_db": [], "tones": []}
    if len(measured) < _LEAST_SAMPLES:
        return found | {"words": "Waiting for enough samples."}
    if np.isnan(measured).mean() > _MOST_LOST:
        return found | {"words": "The link loses too many samples for a spectrum."}
    measured = bridged(measured) - np.nanmean(measured)
    edges, powers = band_powers(measured, rate_hz)
    # Each point is the highest of its bins, so that no tone is smoothed away.
    firsts = np.unique(np.geomspace(1, len(powers) - 1, _POINTS).astype(int))
    density = np.maximum.reduceat(powers / np.diff(edges)[1], firsts)
    found["frequency_hz"] = (edges[firsts] + edges[np.append(firsts[1:], len(powers))]) / 2
    found["density_db"] = np.round(10 * np.log10(density + 1e-30), 1)
    if not is_quiet or np.ptp(reference) != 0:
        seconds = len(measured) / rate_hz
        return found | {"words": f"Tones are looked for once the reference has been steady for {seconds:.2g} s."}
    tones = _tones(measured, rate_hz, carrier_hz)
    return found | {"tones": tones, "words": "" if tones else "No steady tone that is worth rejecting stands out."}


def _tones(measured: Array, rate_hz: float, carrier_hz: float) -> list[dict[str, float]]:
    """The strongest. What the sensor picks up of the carrier is left out, since no controller can remove it."""
    seconds, multiples = len(measured) / rate_hz, np.arange(1, _CARRIER_HARMONICS + 1, dtype=float)
    carriers = alias_hz(np.asarray(carrier_hz * multiples), rate_hz)
    return [
        {
            "frequency_hz": float(f"{hz:.5g}"),
            "amplitude": amplitude,
            "width_hz": float(f"{max(RejectTable(frequency_hz=hz).whole_width_hz, _FREQUENCY_DOUBT / seconds):.2g}"),
        }
        for hz, amplitude in steady_tones(measured, rate_hz)[0]
        if is_worth_rejecting(hz / rate_hz, amplitude**2 / 2 / measured.var())
        and np.abs(carriers - hz).min() * seconds > 2
    ][:_MOST_TONES]
