"""From a recording to a fitted plant, and from that to a rig file."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from coanda.contract.errors import InputError, blaming
from coanda.contract.files import read_text
from coanda.contract.progress import Progress, no_progress
from coanda.design.fitting import Fit, fit_frequency_response, fit_time_record
from coanda.design.fitting import measured as shown
from coanda.design.linear import Array
from coanda.design.measurement import Measurement
from coanda.design.recordings import Recording, labels, read_recording, selection
from coanda.design.rig import Rig
from coanda.design.rig_writer import RigDraft

from .arguments import DEFAULT_OUT, AnyPath, check_positive, new_rig_path
from .pipeline import write_fitted_rig
from .results import Result

_OVERSAMPLING = 10  # of a response's highest frequency, where nothing says what rate is wanted


@dataclass(frozen=True)
class _Request:
    input: str | None
    output: str | None
    period_s: float | None
    rig: Rig | None


@dataclass(frozen=True)
class Fitted(Result):
    numerator: list[float]
    denominator: list[float]
    delay_samples: int
    sample_period_s: float
    fit_percent: float
    held_out: bool
    order: int
    plant: dict[str, Any]  # as keys of [plant]
    rig: Path | None
    warnings: list[str]


def fit(
    file: AnyPath,
    *,
    input: str | int | None = None,
    output: str | int | None = None,
    period: float | None = None,
    order: int | None = None,
    delay: int | None = None,
    split: float | None = None,
    validate: AnyPath | None = None,
    rig: AnyPath | None = None,
    unstable: bool = False,
    out: AnyPath = DEFAULT_OUT,
    progress: Progress = no_progress,
) -> Fitted:
    """Fit a plant to a time record or a frequency response. Given `rig`, write a copy of it with the new plant."""
    check_positive("--period", period, " of seconds")
    draft = new_rig = None
    if rig:
        new_rig = new_rig_path(Path(rig), Path(out))
        with blaming(Path(rig)):
            draft = RigDraft(read_text(Path(rig)))
            draft.move(Path(rig).parent, Path(out))
    source, sink = (None if channel is None else str(channel) for channel in (input, output))
    progress("Fitting", None)
    found, measurement, warnings = _fit_file(
        Path(file),
        Path(validate) if validate else None,
        _Request(source, sink, period, draft.settings if draft else None),
        order=order,
        delay_samples=delay,
        split=split,
        unstable=unstable,
    )
    if rig and draft and new_rig and measurement:
        with blaming(Path(rig)):
            warnings += _take_the_rate(draft, found)
            draft.set_plant(found, unstable, measurement)
            text = draft.text()
        progress("Trying the controller on the new plant", None)
        warnings += write_fitted_rig(new_rig, text, measurement)
    return Fitted(**asdict(found), order=found.order, plant=found.plant, rig=new_rig, warnings=warnings)


def _fit_file(
    path: Path, validation: Path | None, request: _Request, **options: Any
) -> tuple[Fit, Measurement | None, list[str]]:
    """Returns the fit; for a rig file, the response that the data show; and what the user should know."""
    recording, notes = read_recording(path), list[str]()
    extract = _time_record if recording.kind == "time" else _frequency_response
    with blaming(path):
        first, second, period, extra = extract(recording, request, notes)
    if validation:
        other = read_recording(validation)
        with blaming(validation):
            if other.kind != recording.kind:
                raise InputError(
                    f"is a {other.kind} record, and the fitted file is not. Validate with one of the same kind."
                )
            *options["validation"], other_period, _ = extract(other, request, [])
            if other.kind == "time" and not math.isclose(other_period, period, rel_tol=1e-3):
                raise InputError(f"has a period of {other_period:g} s, not {period:g} s. Validate at the same rate.")
    with blaming(path):
        found = (fit_time_record if recording.kind == "time" else fit_frequency_response)(
            first, second, period, **options, **extra
        )
    if not request.rig:
        measurement = None
    elif recording.kind == "time":
        measurement = shown.of_time_record(found, first, second)
    else:
        measurement = shown.of_frequency_response(found, first, second, selection.stated_uncertainty(recording, second))
    return found, measurement, notes + found.warnings


def _time_record(recording: Recording, request: _Request, notes: list[str]) -> tuple[Array, Any, float, dict[str, Any]]:
    source, sink = selection.input_and_output(recording, request.input, request.output)
    if (request.input or "").isdecimal() or (request.output or "").isdecimal():
        notes.append(f"The input is taken to be {source.name!r}, and the output {sink.name!r}.")
    period = selection.period_of(recording, request.period_s)
    control, measured = selection.in_volts(source), selection.in_volts(sink)
    if rig := request.rig:
        # A rig's plant gives sensor volts, and coanda's own captures are in the sensor's unit.
        in_unit = sink.name == "measured" or labels.fold(sink.unit) == labels.fold(rig.sensor.unit)
        if in_unit and labels.fold(sink.unit) not in labels.VOLTS and rig.sensor.units_per_volt != 1:
            measured = measured / rig.sensor.units_per_volt
            notes.append(f"{sink.name!r} is taken to be in {rig.sensor.unit}, and is turned into sensor volts.")
        ratio = 1 / (period * rig.sample_rate_hz)
        if ratio > 1.001:
            control, measured, period = (
                selection.averaged_down(control, ratio),
                selection.averaged_down(measured, ratio),
                1 / rig.sample_rate_hz,
            )
            notes.append(f"The record is averaged down to the rig's {rig.sample_rate_hz:g} Hz.")
    return control, measured, period, {}


def _frequency_response(
    recording: Recording, request: _Request, notes: list[str]
) -> tuple[Array, Any, float, dict[str, Any]]:
    frequency, response, weights = selection.frequency_response(recording, request.output)
    period = request.period_s or (1 / request.rig.sample_rate_hz if request.rig else None)
    if period is None:
        period = float(f"{1 / (_OVERSAMPLING * max(frequency.max(), 1e-9)):.1g}")
        notes.append(
            f"A frequency response has no period of its own, so {period:g} s is used. Give yours with --period."
        )
    if beyond := int((frequency >= 0.5 / period).sum()):
        notes.append(f"{beyond} points are beyond half the sample rate, and are left out.")
    return frequency, response, period, {"weights": weights}


def _take_the_rate(draft: RigDraft, fit: Fit) -> list[str]:
    """Returns what had to change for the plant to fit in the rig file."""
    rig, rate, changes = draft.settings, float(f"{1 / fit.sample_period_s:.10g}"), []
    if not math.isclose(rate, rig.sample_rate_hz, rel_tol=1e-3):
        draft.set("", "sample_rate_hz", rate, "the recording's")
        draft.set("actuator", "drive_rate_hz", None)
        changes.append(f"sample_rate_hz is now the recording's, {rate:g} Hz.")
        if rig.actuator.carrier_hz >= rate / 2:
            draft.set("actuator", "carrier_hz", 0.0, "the sample rate leaves no room for one")
            changes.append("The carrier does not fit under that rate, and is turned off.")
        if dropped := draft.drop_cases_in_samples():
            changes.append(f"These cases were for the old rate, and are left out of the copy: {', '.join(dropped)}.")
    return changes
