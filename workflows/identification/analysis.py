"""From stored records to results. Each part needs only earlier records, so a campaign can plan the next by it."""

from dataclasses import astuple

import numpy as np

from coanda.design.fitting import Fit
from coanda.design.fitting.fit import Options
from coanda.design.fitting.of_response import fit_response
from coanda.design.identification import CarrierResponse, carrier_response, fit_curve
from coanda.design.identification.run import Run
from coanda.design.identification.static import CurveFit
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.plant.curve import Curve
from coanda.signals.capture import NamedColumns
from coanda.signals.tones import Tone, estimate_tone

from ..measurement.stepped_sine import response_of, scaled
from .store import Store

_RAMP_ERROR = 0.01  # assumed: of the ramp's gain, as the response at 0 Hz


def analyse(store: Store, curve: Curve | None = None) -> Run:
    """Given a `curve`, the plant is found behind that one, and not behind the run's own."""
    conditions, static, step = store.conditions, static_of(store), store.get(store.names("step")[-1])
    static, rate = static.along(curve) if curve else static, conditions.sample_rate_hz

    def tones(prefix: str) -> list[Tone]:
        found = [tone_of(store.get(name), static, rate) for name in store.names(prefix)]
        return sorted((tone for tone in found if tone.uncertainty < np.inf), key=lambda tone: tone.frequency_hz)

    plain, compensated = tones("tone"), tones("compensated")
    response = response_of(plain)
    return Run(
        conditions=conditions,
        origin=store.origin("noise"),
        noise=store.get("noise")["sensor_v"],
        unforced_volts=unforced_volts(store),
        step_time_s=step["time_s"],
        step_v=step["sensor_v"],
        static=static,
        carrier=carrier_of(store, static) if conditions.carrier_hz else None,
        response=response,
        coherence=np.array([tone.coherence for tone in plain]),
        compensated=response_of(compensated) if compensated else None,
        fit=_fit(static, response, rate),
    )


def unforced_volts(store: Store) -> float:
    return float(np.nanmean(store.get("noise")["sensor_v"]))


def static_of(store: Store) -> CurveFit:
    """The curve, from the ramps up and down together, which cancels the plant's lag."""
    ramps, conditions = [store.get(name) for name in ("ramp-up", "ramp-down")], store.conditions
    amplitude, sensor = (np.concatenate([ramp[column] for ramp in ramps]) for column in ("control_v", "sensor_v"))
    return fit_curve(amplitude, sensor - unforced_volts(store), (conditions.low_v, conditions.high_v))


def carrier_of(store: Store, static: CurveFit) -> CarrierResponse:
    sweep = store.get("carrier")
    return carrier_response(sweep["carrier_hz"], sweep["sensor_v"] - unforced_volts(store), static)


def tone_of(record: NamedColumns, static: CurveFit, rate_hz: float) -> Tone:
    tone = estimate_tone(static.curve(record["control_v"]), record["sensor_v"], float(record["tone_hz"][0]), rate_hz)
    return scaled(tone, float(record["boost"][0]))


def _fit(static: CurveFit, response: FrequencyResponse, rate_hz: float) -> Fit:
    at_rest = (0.0, static.gain, _RAMP_ERROR * abs(static.gain))
    points = FrequencyResponse(*map(np.append, at_rest, astuple(response)))
    return fit_response(points, Options(1 / rate_hz, split=0.8)).fit
