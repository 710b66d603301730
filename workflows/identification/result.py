"""What an identification gives: a rig file from the runs at each flow, or one more case for [plant.cases]."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coanda.contract.blocks import Blocks
from coanda.contract.errors import InputError
from coanda.contract.files import named_by_content
from coanda.contract.results import Result
from coanda.design.identification.dynamics import split_noise
from coanda.design.identification.run import Run
from coanda.design.noise.periodogram import tone_advice
from coanda.design.noise.reading import GAPLESS, shows_a_disturbance, spectrum_of_record
from coanda.design.quantise.inverse_table import cut_for_table
from coanda.design.rig.schema import Rig
from coanda.design.rig.writer import RigDraft
from coanda.host.excitation.experiments import WANTED_SNR_DB

from .flows import write_flow

_STRONGER_CARRIER = 1.15
POOR_CURVE_PERCENT = 2.0


@dataclass(frozen=True)
class Identified(Result):
    rig: Path
    report: Path | None
    order: int
    delay_samples: int
    fit_percent: float  # on held-out tones
    recommended_carrier_hz: float | None
    hammerstein_error_percent: float | None
    measurements: Path
    resumed: bool
    earlier_measurements: Path | None  # where a run that was in the way is kept
    rig_seconds: float | None  # how long the rig was in use, by the board's clock
    warnings: list[str]
    unstable: bool
    integrates: bool

    def describe(self) -> Blocks:
        yield from super().describe()
        if self.resumed:
            yield "Resuming kept the records that were already measured."


def design_run(runs: list[Run], rig: Rig) -> Run:
    """The run nearest the rig file's design flow, or else the middle one."""
    flows = [run.conditions.flow_lpm or 0.0 for run in runs]
    wanted = rig.flow.design_lpm if rig.flow else float(np.median(flows))
    return runs[int(np.argmin(np.abs(np.array(flows) - wanted)))]


def _usable_limits(run: Run, rig: Rig) -> list[float]:
    curve = cut_for_table(run.static.curve, rig.hardware)
    return [curve.low, curve.high]


def noise_file(run: Run, rig: Rig) -> tuple[str, str] | None:
    """The name and text of the noise's record, if that shows any."""
    if not shows_a_disturbance(run.noise):
        return None
    measured = (run.noise - run.unforced_volts) * rig.sensor.units_per_volt
    rows = (f"{place / rig.sample_rate_hz:.12g},{value:.9g}\n" for place, value in enumerate(measured.tolist()))
    return named_by_content("noise", "time_s,measured\n" + "".join(rows))


def write_rig(draft: RigDraft, runs: list[Run], design: Run, noise_name: str | None) -> str:
    curve, rig, conditions = design.static.curve, draft.settings, design.conditions
    draft.drop_stale_comments("actuator.curve", "twin")
    draft.set_plant(design.fit, False, design.response)
    draft.set("sensor", "unforced_volts", round(design.unforced_volts, 5), "measured")
    draft.set("actuator", "carrier_hz", conditions.carrier_hz, "as measured with")
    limits = _usable_limits(design, rig)
    cut = limits != [conditions.low_v, conditions.high_v]
    draft.set("actuator", "limits_volts", limits, "cut where the curve flattens" if cut else "")
    if cut or rig.actuator.ceiling_volts:
        draft.set("actuator", "ceiling_volts", None)
    polynomials: dict[str, Any] = {"numerator": list(curve.numerator), "denominator": list(curve.denominator)}
    polynomials["scaled_at_volts"] = curve.high if curve.high > 0 else curve.low
    draft.set_table("actuator.curve", None if curve.linear else polynomials, "fitted to the ramp")

    write_flow(draft, runs, design)
    noises = (
        float(f"{rms * rig.sensor.units_per_volt:.3g}") for rms in split_noise(design.noise, conditions.sample_rate_hz)
    )
    draft.set_table(
        "twin",
        dict(zip(("turbulence_rms", "sensor_noise_rms"), noises, strict=True)),
        "measured",
        kept=("tones", "meter_noise_rms", "meter_error"),
    )
    if noise_name:
        draft.set_table("disturbance", {"file": noise_name}, "measured with the loop open")
    return draft.text()


def rig_warnings(run: Run, rig: Rig, narrowed: list[str] | None) -> list[str]:
    """What the user should know before trusting the new rig file. `narrowed` is None for a stored run."""
    (low, high), conditions, found = _usable_limits(run, rig), run.conditions, list(run.fit.warnings)
    found += [f"{why} The new limits keep to that." for why in narrowed or []]
    if not narrowed and not np.allclose((conditions.low_v, conditions.high_v), rig.actuator.limits_volts, atol=1e-3):
        cause = "The board's own limits" + (", or the output's," if narrowed is None else "")
        found.append(f"{cause} held the experiments to {conditions.low_v:g} to {conditions.high_v:g} V.")
    if (low, high) != (conditions.low_v, conditions.high_v):
        found.append(f"The curve stops rising, or nearly so. The limits are now {low:g} to {high:g} V.")
    if run.static.error_percent > POOR_CURVE_PERCENT:
        found.append(f"The curve is a poor fit: it is {run.static.error_percent:.1f} % of full scale from the ramp.")
    if (weak := int((run.response.snr_db < WANTED_SNR_DB).sum())) > len(run.response.snr_db) / 2:
        found.append(f"{weak} tones stayed below {WANTED_SNR_DB:g} dB of signal to noise, and count for little.")
    if abs(conditions.carrier_hz - rig.actuator.carrier_hz) > 0.01:
        found.append(f"The board's carrier is {conditions.carrier_hz:g} Hz, so the new rig file has that one.")
    if shows_a_disturbance(run.noise):
        found += tone_advice(spectrum_of_record(run.noise, conditions.sample_rate_hz, rig), rig)
    elif np.nanmax(run.noise) > np.nanmin(run.noise):
        found.append(
            f"The record of the noise is too short, or has too many gaps, to serve as [disturbance]. {GAPLESS}"
        )
    if carrier := run.carrier:
        best, used = np.interp(
            [carrier.recommended_hz, conditions.carrier_hz], carrier.frequency_hz, carrier.sensitivity
        )
        if best > _STRONGER_CARRIER * used:
            found.append(
                f"A carrier of {carrier.recommended_hz:.0f} Hz is stronger. To use it, load it and identify again."
            )
    return found


def check_carrier(carrier_hz: float, rig: Rig, whose: str) -> None:
    if abs(carrier_hz - rig.actuator.carrier_hz) > 0.01:
        raise InputError(
            f"--case: {whose} a carrier of {carrier_hz:g} Hz, and the rig file has {rig.actuator.carrier_hz:g} Hz. "
            "Every case shares one carrier. Run `coanda load` with this rig, and measure the case with that."
        )


def write_case(draft: RigDraft, run: Run) -> str:
    check_carrier(run.conditions.carrier_hz, draft.settings, "the stored run had")
    draft.set_plant(run.fit, False, run.response)
    return draft.text()


def case_warnings(run: Run, rig: Rig) -> list[str]:
    found = list(run.fit.warnings)
    if run.static.error_percent > POOR_CURVE_PERCENT:
        found.append(
            f"Every case shares the rig file's actuator curve, and this one's ramp is {run.static.error_percent:.1f} % "
            "of full scale from it. So its gain changes with the level. Allow for that in gain_spread."
        )
    if rig.flow:
        found.append(f"The case is taken to be at the rig file's design_lpm, {rig.flow.design_lpm:g}.")
    return found
