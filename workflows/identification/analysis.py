"""From stored records to results. Each part needs only earlier records, so a campaign can plan the next by it."""

from dataclasses import replace

import numpy as np

from coanda.design.fitting import Fit, fit_frequency_response
from coanda.design.identification import CarrierResponse, carrier_response, fit_curve
from coanda.design.identification.run import Response, Run
from coanda.design.identification.static import CurveFit
from coanda.design.recordings.responses import snr_weights
from coanda.host.excitation.tones import Tone, estimate_tone

from .store import Record, Store

_RAMP_SNR_DB = 40.0  # the trust put in the ramp's gain as the response at 0 Hz


def analyse(store: Store) -> Run:
    conditions, static, step = store.conditions, static_of(store), store.get(store.names("step")[-1])
    rate = conditions.sample_rate_hz
    response = response_of([tone_of(store.get(name), static, rate) for name in store.names("tone")])
    compensated = []
    for record in map(store.get, store.names("compensated")):
        tone = tone_of(record, static, rate)
        compensated.append(replace(tone, response=tone.response * float(record["boost"][0])))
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
        compensated=response_of(compensated) if compensated else None,
        fit=_fit(static, response, rate),
    )


def unforced_volts(store: Store) -> float:
    return float(np.nanmean(store.get("noise")["sensor_v"]))


def static_of(store: Store) -> CurveFit:
    """Up and down together, which cancels the plant's lag."""
    ramps, conditions = [store.get(name) for name in ("ramp-up", "ramp-down")], store.conditions
    amplitude, sensor = (np.concatenate([ramp[column] for ramp in ramps]) for column in ("control_v", "sensor_v"))
    return fit_curve(amplitude, sensor - unforced_volts(store), (conditions.low_v, conditions.high_v))


def carrier_of(store: Store, static: CurveFit) -> CarrierResponse:
    sweep = store.get("carrier")
    return carrier_response(sweep["carrier_hz"], sweep["sensor_v"] - unforced_volts(store), static)


def tone_of(record: Record, static: CurveFit, rate_hz: float) -> Tone:
    return estimate_tone(static.curve(record["control_v"]), record["sensor_v"], float(record["tone_hz"][0]), rate_hz)


def response_of(tones: list[Tone]) -> Response:
    tones = sorted(tones, key=lambda tone: tone.frequency_hz)
    names = ("frequency_hz", "response", "coherence", "snr_db")
    return Response(*(np.array([getattr(tone, name) for tone in tones]) for name in names))


def _fit(static: CurveFit, response: Response, rate_hz: float) -> Fit:
    values = np.append(static.gain, response.values)
    weights = snr_weights(values, np.append(_RAMP_SNR_DB, response.snr_db))
    return fit_frequency_response(
        np.append(0.0, response.frequency_hz), values, 1 / rate_hz, weights=weights, split=0.8
    )
