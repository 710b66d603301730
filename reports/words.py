"""Figures as text, for the reports and the terminal. It loads nothing heavy, since every command prints."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from coanda.design.controller.analysis import Margins
    from coanda.design.controller.design import Design
    from coanda.design.controller.requirements import Compliance
    from coanda.signals.periodic.tracking import Followed
    from coanda.sim.response_times import ResponseTime

MARGIN_HEADER = ("Loop", "Gain margin", "Phase margin", "Crossover", "Peak sensitivity")
CASE_HEADER = ("Case", *MARGIN_HEADER[1:], "Worst sensitivity")
REQUIREMENT_HEADER = ("Requirement", "Asked", "Reached", "Met")
RESPONSE_TIME_HEADER = ("Flow", "Rise, simulated", "Recovery, simulated")
SPOT_HEADER = ("At", "Sensitivity", "Standard deviation", "In decibels")
SCORE_WORDS = {
    "simulation": "with the model run from the input alone",
    "prediction": "with the model predicting one sample ahead",
    "response": "at the measured frequencies",
}
STEP_HEADER = ("Step", "Measured", "Allowing for the noise")
_STEP_FIGURES = (
    ("rise_ms", "Rise to 90 %", "ms", ".4g"),
    ("settling_ms", "Settling to within 5 %", "ms", ".4g"),
    ("overshoot_percent", "Overshoot", "%", ".1f"),
    ("undershoot_percent", "Undershoot, the wrong way", "%", ".1f"),
)
_MEASURED = {  # {} is the sensor's unit
    "mean": ("Mean output", "{}"),
    "rms": ("Noise about that mean, RMS", "{}"),
    "runs": ("Steps averaged", ""),
    "final": ("Final output", "{}"),
    "final_uncertainty": ("Its standard deviation", "{}"),
    "gain_per_volt": ("Gain", "{}/V"),
    "rises_to_v": ("The output rises up to an amplitude of", "V"),
    "curve_error_percent": ("Error of the fitted curve", "%"),
    "recommended_carrier_hz": ("Recommended carrier", "Hz"),
    "tones": ("Tones measured", ""),
    "lowest_snr_db": ("Lowest signal-to-noise ratio", "dB"),
}
_ROUGH = ("final_uncertainty", "curve_error_percent")
NOT_REACHED = "not reached"  # in place of a time
REPRODUCTION_HEADER = ("Figure", "Paper", "Ours", "Basis")


def figure(value: float | None, unit: str = "", spec: str = ".4g", missing: str = "none") -> str:
    return (
        missing
        if value is None or not math.isfinite(value)
        else f"{value:{spec}}{'' if unit == '°' else ' '}{unit}".rstrip()
    )


def score_figure(percent: float) -> str:
    """With digits enough that a fit is never rounded up to a perfect one."""
    digits = next((count for count in range(1, 6) if round(percent, count) < 100), 6)
    return figure(percent, "%", f".{digits}f")


def band_figure(band_hz: list[float] | None) -> str:
    ends = dict.fromkeys(f"{float(f'{hz:.3g}'):g}" for hz in band_hz or [])
    return f"{' to '.join(ends)} Hz" if ends else "no frequency"


def scope_words(repeat_percent: float | None, band_hz: list[float] | None) -> str:
    """What a fit's score must be read with."""
    repeat = f" Simply repeating the last sample scores {score_figure(repeat_percent)}." if repeat_percent else ""
    return f"{repeat} The data show the plant at {band_figure(band_hz)}, and say nothing of other frequencies."


def named_figures(figures: Mapping[str, float | None]) -> list[tuple[str, str]]:
    """A response's figures, whose keys end with their unit, each as a name and a text."""
    rows = []
    for key, value in figures.items():
        name, unit = key.replace("iae", "integrated error").replace("percent", "%").rsplit("_", 1)
        rows.append((name, figure(value, unit, ".3g" if (value or 0) < 999 else ".0f", NOT_REACHED)))
    return rows


def step_rows(figures: Mapping[str, Any], bounds: Mapping[str, Sequence[float | None]]) -> list[tuple[str, ...]]:
    """The rows under STEP_HEADER."""
    rows: list[tuple[str, ...]] = []
    for key, name, unit, spec in _STEP_FIGURES:
        low, high = (bound if figure(bound) != "none" else None for bound in bounds.get(key, (None, None)))
        extent = "" if low is None else f"{low:{spec}} {unit} or more"
        if low is not None and high is not None:
            extent = f"{low:{spec}} to {high:{spec}} {unit}"
        value = "not known" if figures[key] is None else figure(figures[key], unit, spec)
        if (
            unit == "%" and figures[key] is not None and low == 0 and (high or 0) >= 0.05
        ):  # none of it stands out of the noise
            value = f"under {high:{spec}} {unit}"
        rows.append((name, value, extent))
    return rows


def measured_rows(found: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The figures of an experiment in open loop, from its result's fields."""
    return [
        (name, figure(found[key], unit.format(found["unit"]), ".2g" if key in _ROUGH else ".4g"))
        for key, (name, unit) in _MEASURED.items()
        if key in found
    ]


def tracking_figures(followed: "Followed", unit: str) -> list[tuple[str, str]]:
    unread = "none: no fundamental was seen"
    rows = [
        ("Error of the mean period, RMS", figure(followed.error_rms, unit, ".3g")),
        ("Noise left in that, RMS", figure(followed.noise_rms, unit, ".2g", "not known: too few periods")),
        ("Error with all the noise, RMS", figure(followed.total_error_rms, unit, ".3g")),
        ("Gain of the fundamental", figure(followed.gain, "", ".3f", unread)),
        ("Phase of the fundamental", figure(followed.phase_deg, "°", "z.1f", unread)),
    ]
    return rows + [("Error before learning, RMS", figure(first, unit, ".3g")) for first in followed.learning_rms[:1]]


def milliseconds(time_ms: float | None) -> str:
    return figure(time_ms, "ms", missing=NOT_REACHED)


def hertz(frequency_hz: float | None) -> str:
    return figure(frequency_hz, "Hz", ".3g" if (frequency_hz or 0) < 999 else ".0f")


def margin_cells(margins: "Margins") -> tuple[str, ...]:
    return (
        figure(margins.gain_db, "dB", ".2f"),
        figure(margins.phase_deg, "°", ".1f"),
        hertz(margins.crossover_hz),
        figure(margins.peak_sensitivity, spec=".3f"),
    )


def margin_notes(nominal: "Margins", others: Iterable["Margins"] = ()) -> list[str]:
    """Sentences on what may puzzle in the margins of loops that are known to be stable."""
    notes, every = [], [nominal, *others]
    if any(margins.gain_db is None for margins in every):
        notes.append('A gain margin of "none" means that the phase was not found to reach -180°.')
    if any(margins.phase_deg is None for margins in every):
        notes.append('A phase margin and a crossover of "none" mean that the loop\'s gain was not found to cross 1.')
    if len(nominal.crossovers_hz) > 1:
        *earlier, last = map(hertz, nominal.crossovers_hz)
        notes.append(
            f"The loop's gain crosses 1 at {', '.join(earlier)} and {last}. The crossover given is the one with the "
            "smallest phase margin. The bandwidth says how fast the loop is."
        )
    if any((margins.phase_deg or 0) < 0 for margins in every):
        notes.append(
            "A negative phase margin does not mean that the loop is unstable. At that crossing it would take that much "
            "phase lead, and not lag, to make it so."
        )
    if any((margins.gain_db or 0) < 0 for margins in every):
        notes.append("A negative gain margin is how far the gain may fall, and not rise, before the loop is unstable.")
    return notes


def response_time_rows(times: Iterable["ResponseTime"]) -> list[tuple[str, ...]]:
    return [(f"{each.flow_lpm:g} lpm", milliseconds(each.rise_ms), milliseconds(each.recovery_ms)) for each in times]


def requirement_rows(found: Iterable["Compliance"]) -> list[tuple[str, ...]]:
    verdicts = {True: "yes", False: "no", None: "not shown"}
    return [
        (
            each.what[0].upper() + each.what[1:],
            *(figure(value, each.unit, missing="not known") for value in (each.asked, each.reached)),
            verdicts[each.met],
        )
        for each in found
    ]


def spot_rows(spots: Iterable[Any]) -> list[tuple[str, ...]]:
    return [
        (
            f"{spot.frequency_hz:.6g} Hz",
            f"{spot.sensitivity:.3g}",
            f"{spot.uncertainty:.2g}",
            f"{spot.sensitivity_db:.1f} dB",
        )
        for spot in spots
    ]


def noise_words(design: "Design") -> str:
    output, smooth, opened = (
        figure(rms, design.rig.sensor.unit, ".3g")
        for rms in (design.output_rms, design.output_rms_without_rounding, design.open_loop_rms)
    )
    steps = (design.output_rms or 0.0) > 1.03 * (design.output_rms_without_rounding or 0.0)
    return (
        f"Under the disturbance, the output should move by {output} RMS, against {opened} with the loop open, and the "
        f"control by {figure(design.control_rms, 'V', '.3g')} RMS."
        + (f" Without the ADC's steps, the output would move by {smooth} RMS." if steps else "")
    )


def margin_rows(delayed: "Margins", undelayed: "Margins", quantised: "Margins") -> list[tuple[str, ...]]:
    return [
        ("With the delay", *margin_cells(delayed)),
        ("Without the delay", *margin_cells(undelayed)),
        ("As quantised", *margin_cells(quantised)),
    ]


def measured_margin_rows(found: "Margins", uncertainty: "Margins", promised: "Margins | None") -> list[tuple[str, ...]]:
    rows = [("Measured", *margin_cells(found)), ("Standard deviation", *margin_cells(uncertainty))]
    return rows + ([("The design's worst case", *margin_cells(promised))] if promised else [])


def case_rows(cases: Iterable[tuple[str | None, "Margins", float | None]]) -> list[tuple[str, ...]]:
    """The table's rows, from each case's name, margins and worst sensitivity."""
    return [
        (name or "[plant]", *margin_cells(margins), "unstable" if worst is None else f"{worst:.3f}")
        for name, margins, worst in cases
    ]


def unit_words(unit: str) -> str:
    """A recording's units are read in lower case."""
    return {"hz": "Hz", "khz": "kHz", "v": "V", "mv": "mV", "pa": "Pa", "kpa": "kPa", "db": "dB"}.get(unit, unit)


def column_words(columns: Iterable[tuple[str, str, str]]) -> str:
    """A sentence on the columns, from each one's role, name and unit."""
    taken = (f"{name!r} as the {role} ({unit_words(unit)})" for role, name, unit in columns)
    return f"The fit takes {'; '.join(taken)}."
