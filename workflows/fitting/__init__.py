"""From a recording to a fitted plant and its report, and from that to a rig file."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from coanda.contract.blocks import Title
from coanda.contract.errors import InputError, adding, blaming
from coanda.contract.files import as_path
from coanda.contract.origin import read_origin
from coanda.contract.progress import Progress, no_progress
from coanda.contract.results import Result, Unlisted
from coanda.design.fitting.coverage import JudgedFit
from coanda.design.fitting.fit import Fit, Options
from coanda.design.fitting.of_record import fit_record
from coanda.design.fitting.of_response import fit_response
from coanda.design.rig.writer import RigDraft
from coanda.reports.fit import fit_page
from coanda.reports.words import unit_words

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs, check_positive
from ..new_rig import crossover_hz, draft_of, write_fitted_rig
from ..outputs import with_report
from .columns import Chosen, Column, ColumnRequest, Signals, choose


@dataclass(frozen=True)
class Fitted(Result):
    numerator: list[float]
    denominator: list[float]
    delay_samples: int
    sample_period_s: float
    fit_percent: float
    held_out: bool
    score: str  # what `fit_percent` judges: "simulation", "prediction" or "response"
    order: int
    plant: dict[str, Any]  # as keys of [plant]
    columns: list[Column]
    rig: Path | None
    report: Path | None
    warnings: list[str]
    fit: Unlisted[Fit | None] = None
    band_hz: list[float] | None = None  # the lowest and the highest frequency at which the data show the plant
    repeat_percent: float | None = None  # for a prediction, the score of simply repeating the last sample

    def to_control(self) -> Any:
        """The plant with its delay, as a python-control StateSpace in discrete time."""
        assert self.fit
        return self.fit.to_control()


def fit(
    file: AnyPath,
    *,
    input: str | int | None = None,
    output: str | int | None = None,
    reference: str | int | None = None,
    period: float | None = None,
    order: int | None = None,
    delay: int | None = None,
    split: float | None = None,
    validate: AnyPath | None = None,
    rig: AnyPath | None = None,
    unstable: bool = False,
    case: str | None = None,
    encoding: str | None = None,
    out: AnyPath = DEFAULT_OUT,
    progress: Progress = no_progress,
) -> Fitted:
    """Fit a plant to a time record or a frequency response, and write fit.html.

    Given `rig`, also write a copy of it with the new plant, and the measured response beside that.
    With `case`, the copy keeps its [plant], and has the new one under that name in [plant.cases].
    """
    check_positive("--period", period, " of seconds")
    path, out, draft, new_rig = as_path(file, "file"), Path(out), None, None
    if rig:
        draft, new_rig = draft_of(as_path(rig, "rig", "a rig file's path"), out, case)
    elif case is not None:
        raise InputError("--case: adds the plant to a rig file. Name that file with --rig.")
    check_not_inputs({"--out": [new_rig, out / "fit.html"]}, path, validate)
    source, sink, outside = (None if channel is None else str(channel) for channel in (input, output, reference))
    request = ColumnRequest(source, sink, outside, period, draft.settings if draft else None, encoding)
    progress("Reading", None)
    chosen, origin = choose(path, request), read_origin(path)
    if draft and case is not None and not _at_its_rate(draft, chosen.period_s):
        raise InputError(
            f"--case: the fit would be at {1 / chosen.period_s:g} Hz, and every case shares the rig file's "
            f"{draft.settings.sample_rate_hz:g} Hz. "
            + ("Record at that rate or faster." if period is None else "Check --period against that rate.")
        )
    other = _validation(Path(validate), request, chosen) if validate else None
    named = (f"{each.name!r} as the {each.role} ({unit_words(each.unit)})" for each in chosen.columns)
    taken = f"The fit takes {'; '.join(named)}."

    progress("Fitting", None)
    with blaming(path):
        judged = _found(chosen, other, Options(chosen.period_s, order, delay, split, unstable), taken)
    found, warnings = judged.fit, chosen.notes + judged.fit.warnings
    if rig and draft and new_rig:
        if shortage := judged.coverage.shortage:
            raise InputError(f"{path}: cannot give a rig file. {shortage}")
        measurement = judged.coverage.for_design()
        with blaming(Path(rig)):
            warnings += _take_the_rate(draft, found)
            draft.set_plant(found, unstable, measurement)
            text = draft.text()
        if judged.coverage.ends_early:
            warnings.append(
                f"Above {judged.coverage.points.frequency_hz[-1]:.3g} Hz the plant is saved as unknown, so a searched "
                "controller is slower than the model alone would allow. Measure higher for a faster loop."
            )
        progress("Trying the controller on the new plant", None)
        if judged.coverage.begins_late:
            _check_the_crossover(path, crossover_hz(new_rig, text, measurement), measurement.frequency_hz[0])
        warnings += write_fitted_rig(new_rig, text, case, measurement, origin)

    progress("Writing the report", None)
    result = Fitted.of(
        found,
        score=judged.score,
        band_hz=judged.coverage.band_hz,
        repeat_percent=judged.repeat_percent,
        columns=chosen.columns,
        rig=new_rig,
        report=None,
        page=partial(fit_page, Title("Fit", path.name, origin.parameters_id if origin else None), judged, taken, case),
        warnings=warnings,
        fit=found,
    )
    return with_report(result, out, "fit.html")


def _validation(path: Path, request: ColumnRequest, fitted: Chosen) -> Chosen:
    other = choose(path, request)
    with blaming(path):
        if other.kind != fitted.kind:
            raise InputError(
                f"is a {other.kind} record, and the fitted file is not. Validate with one of the same kind."
            )
        if other.kind == "time" and not math.isclose(other.period_s, fitted.period_s, rel_tol=1e-3):
            raise InputError(
                f"has a period of {other.period_s:g} s, not {fitted.period_s:g} s. Validate at the same rate."
            )
    return other


def _found(chosen: Chosen, other: Chosen | None, options: Options, taken: str) -> JudgedFit:
    data, validation = chosen.data, other.data if other else None
    with adding(taken):  # since the choice of columns may be the cause
        if isinstance(data, Signals):
            pair = validation[:2] if isinstance(validation, Signals) else None
            return fit_record(data.control, data.output, options, data.reference, pair)
        assert not isinstance(validation, Signals)
        return fit_response(data, options, validation=validation)


def _check_the_crossover(path: Path, loop_hz: float | None, lowest_hz: float) -> None:
    """Raise if the loop would cross over below the data. There a design can only trust the model."""
    if loop_hz and loop_hz < lowest_hz:
        raise InputError(
            f"{path}: cannot give a rig file. The loop would cross over at {loop_hz:.3g} Hz, and the data begin at "
            f"{lowest_hz:.3g} Hz, where the response has not levelled off. Measure again from {loop_hz / 3:.2g} Hz."
        )


def _at_its_rate(draft: RigDraft, period_s: float) -> bool:
    return math.isclose(1 / period_s, draft.settings.sample_rate_hz, rel_tol=1e-3)


def _take_the_rate(draft: RigDraft, fit: Fit) -> list[str]:
    """Returns what had to change for the plant to fit in the rig file."""
    rig, rate, changes = draft.settings, float(f"{1 / fit.sample_period_s:.10g}"), []
    if not _at_its_rate(draft, fit.sample_period_s):
        draft.set("", "sample_rate_hz", rate, "the recording's")
        draft.set("actuator", "drive_rate_hz", None)
        changes.append(f"sample_rate_hz is now the recording's, {rate:g} Hz.")
        if rig.actuator.carrier_hz >= rate / 2:
            draft.set("actuator", "carrier_hz", 0.0, "the sample rate leaves no room for one")
            changes.append("The carrier does not fit under that rate, and is turned off.")
        if dropped := draft.drop_cases_in_samples():
            changes.append(f"These cases were for the old rate, and are left out of the copy: {', '.join(dropped)}.")
    return changes
