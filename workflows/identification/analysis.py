"""One run's measurements, analysed. Deflections are in sensor volts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coanda.design.fitting import Fit, fit_frequency_response
from coanda.design.identification import CarrierResponse, carrier_response, fit_curve
from coanda.design.identification.static import CurveFit
from coanda.design.linear import Array, Complex
from coanda.design.recordings.selection import snr_weights
from coanda.host.tones import Tone, estimate_tone

from .store import Record, Store

_RAMP_SNR_DB = 40.0  # the trust put in the ramp's gain as the response at 0 Hz


@dataclass(frozen=True)
class Response:
    frequency_hz: Array
    values: Complex
    coherence: Array
    snr_db: Array

    @classmethod
    def of(cls, tones: list[Tone]) -> "Response":
        tones = sorted(tones, key=lambda tone: tone.frequency_hz)
        return cls(
            *(
                np.array([getattr(tone, name) for tone in tones])
                for name in ("frequency_hz", "response", "coherence", "snr_db")
            )
        )


class Analysis:
    """Each part needs only the records that come before it, so a run can use it to plan the next."""

    def __init__(self, store: Store) -> None:
        self.store, self.conditions = store, store.conditions

    @cached_property
    def noise(self) -> Array:
        return self.store.get("noise")["sensor_v"]

    @cached_property
    def unforced_volts(self) -> float:
        return float(np.nanmean(self.noise))

    @cached_property
    def static(self) -> CurveFit:
        """Up and down together, which cancels the plant's lag."""
        ramps = [self.store.get(name) for name in ("ramp-up", "ramp-down")]
        amplitude, sensor = (np.concatenate([ramp[column] for ramp in ramps]) for column in ("control_v", "sensor_v"))
        return fit_curve(amplitude, sensor - self.unforced_volts, (self.conditions.low_v, self.conditions.high_v))

    @cached_property
    def carrier(self) -> CarrierResponse | None:
        if not self.conditions.carrier_hz:
            return None
        sweep = self.store.get("carrier")
        return carrier_response(sweep["carrier_hz"], sweep["sensor_v"] - self.unforced_volts, self.static)

    def tone(self, record: Record) -> Tone:
        control = self.static.curve(record["control_v"])
        return estimate_tone(control, record["sensor_v"], float(record["tone_hz"][0]), self.conditions.sample_rate_hz)

    @cached_property
    def response(self) -> Response:
        return Response.of([self.tone(self.store.get(name)) for name in self.store.names("tone")])

    @cached_property
    def compensated(self) -> Response | None:
        """The response to the sine as it was before 1/psi enlarged it."""
        records = [self.store.get(name) for name in self.store.names("compensated")]
        tones = [(self.tone(record), float(record["boost"][0])) for record in records]
        return (
            Response.of([Tone(t.frequency_hz, t.response * boost, t.coherence, t.snr_db) for t, boost in tones])
            if tones
            else None
        )

    @cached_property
    def fit(self) -> Fit:
        response = self.response
        values = np.append(self.static.gain, response.values)
        weights = snr_weights(values, np.append(_RAMP_SNR_DB, response.snr_db))
        return fit_frequency_response(
            np.append(0.0, response.frequency_hz),
            values,
            1 / self.conditions.sample_rate_hz,
            weights=weights,
            split=0.8,
        )
