"""Starting a rig file, and designing its controller."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from coanda.contract.blocks import Blocks
from coanda.contract.errors import InputError, blaming
from coanda.contract.files import as_path, named_by_content, read_text, replacing, write_atomically
from coanda.contract.parameter_file import ControllerFile, write_parameters
from coanda.contract.progress import Progress, no_progress
from coanda.contract.results import Result, Unlisted
from coanda.design import quantise
from coanda.design.comparison import compare
from coanda.design.controller.analysis import Margins, margins
from coanda.design.controller.design import Design
from coanda.design.controller.design_file import design_text
from coanda.design.controller.requirements import Compliance
from coanda.design.lti.system import System
from coanda.design.rig.reader import example_text, parse_rig, with_settings
from coanda.design.rig.writer import RigDraft
from coanda.design.schedule.figures import fastest_change, plants_of
from coanda.reports.design import full_design_page
from coanda.reports.html import report_of
from coanda.sim.response_times import ResponseTime, equal_response_warnings, flows_to_time, response_times
from coanda.sim.scenarios import previews

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs, new_rig_path
from .preparation import for_a_board, prepare


@dataclass(frozen=True)
class Initialised(Result):
    rig: Path

    def describe(self) -> Blocks:
        yield "Wrote a rig file. Its comments say what each key means."


@dataclass(frozen=True)
class ControllerMatrices:
    """The unsaturated feedback, from r - y in sensor volts to control volts. Each matrix is a list of rows."""

    a: list[list[float]]
    b: list[list[float]]
    c: list[list[float]]
    d: list[list[float]]

    @classmethod
    def of(cls, feedback: System) -> Self:
        a, b, c, d = feedback
        return cls(a.tolist(), b[:, None].tolist(), [c.tolist()], [[float(d)]])


@dataclass(frozen=True)
class SchedulePoint:
    at: float
    margins: Margins  # on the plant there
    controller: ControllerMatrices  # between two points, its c is interpolated


@dataclass(frozen=True)
class ScheduleSummary:
    unit: str
    fastest_change_per_s: float
    worst_sensitivity: float | None  # over every reading, with the meter 4 % off
    worst_noise_gain: float | None
    points: list[SchedulePoint]


@dataclass(frozen=True)
class WordSummary:
    name: str
    format: str
    lsb_volts: float
    headroom_bits: float


@dataclass(frozen=True)
class OnCase:
    name: str | None  # None for [plant] itself
    margins: Margins
    worst_sensitivity: float | None
    measured_sensitivity: float | None
    bandwidth_hz: float | None = None
    crossovers_hz: list[float] = field(default_factory=list)


@dataclass(frozen=True)
class Designed(Result):
    name: str
    rig: Path  # the file that holds what was designed for
    flow_lpm: float | None  # if it is for that flow alone
    dc_gain: float
    margins: Margins
    margins_without_delay: Margins
    margins_quantised: Margins
    worst_sensitivity: float | None  # None if the loop is unstable somewhere in the rig's spread
    measured_sensitivity: float | None  # None if the rig file names no measured response
    noise_gain: float
    worst_noise_gain: float | None
    cases: list[OnCase]
    tuned_pid: dict[str, Any] | None  # as keys of [controller]. None if no PID was found that keeps the limits.
    controller: ControllerMatrices
    formats: list[WordSummary]
    clocks_per_sample: int
    boards: list[str]  # those that it fits
    warnings: list[str]
    parameters_id: str
    parameters: Path
    report: Path
    design: Path
    source: Unlisted[Design | None] = None
    stored: Unlisted[ControllerFile | None] = None  # what other jobs read, when they are given this result
    bandwidth_hz: float | None = None  # where the sensitivity first rises to -3 dB
    crossovers_hz: list[float] = field(default_factory=list)
    requirements: list[Compliance] = field(default_factory=list)
    # Predicted from [disturbance], or None without it. The control's is in volts, and the others in the sensor's unit.
    output_rms: float | None = None
    output_rms_without_rounding: float | None = None
    open_loop_rms: float | None = None
    control_rms: float | None = None
    response_times: list[ResponseTime] = field(default_factory=list)  # over [flow], simulated
    schedule: ScheduleSummary | None = None  # with one, `margins` and `controller` are the fallback controller's

    def to_control(self, part: str = "controller") -> Any:
        """A python-control StateSpace in discrete time: the "controller", the "plant" with its delay, or the "loop"."""
        assert self.source
        return self.source.to_control(part)


def init(folder: AnyPath = Path(), *, example: str = "paper") -> Initialised:
    path, text = Path(folder) / "rig.toml", example_text(example)
    if path.exists() or path.is_symlink():
        raise InputError(f"{path}: already exists, and is left as it is. Choose another folder.")
    return Initialised(write_atomically(path, text))


def design(
    rig: AnyPath,
    *,
    flow: float | None = None,
    plant: Any = None,
    settings: Mapping[str, Any] | None = None,
    out: AnyPath = DEFAULT_OUT,
    progress: Progress = no_progress,
) -> Designed:
    """Design and quantise the controller, and write design.json, parameters.json and report.html.

    With `flow`, it is for that flow alone. `plant` is a python-control system to design for, and `settings` change
    keys of the rig file, as for `read_rig`. With either, a copy of the rig file that holds the change is written too.
    """
    path, out, new_text = as_path(rig, "rig", "a rig file's path"), Path(out), None
    report, stored, parameters = (out / name for name in ("report.html", "design.json", "parameters.json"))
    check_not_inputs({"--out": [report, stored, parameters]}, path)
    progress("Designing", None)
    with blaming(path):
        text, folder = with_settings(read_text(path), settings), path.parent
        if plant is not None or settings:
            draft = RigDraft(text)
            draft.move(folder, folder := out)
            if plant is not None:
                draft.set_system(plant)
            text = new_text = draft.text()
            # Each set of settings has a copy of its own, so every result of a sweep names the rig that it is for.
            path = out / named_by_content("rig", text, ".toml")[0] if settings else new_rig_path(path, out)
        prepared = for_a_board(prepare(parse_rig(text, folder), flow, progress), progress)
    designed = prepared.design
    quantised = replace(quantise(designed), parameters=prepared.parameters)
    comparison = compare(designed, progress)
    times = response_times(designed, flows_to_time(designed))
    warnings = prepared.warnings + comparison.warnings
    warnings += equal_response_warnings(designed, times)
    tuned = comparison.tuned_pid and comparison.tuned_pid.pid
    file = ControllerFile(str(stored), design_text(designed, prepared.parameters, prepared.warnings), out)
    result = Designed.of(
        designed,
        page=partial(full_design_page, comparison, previews(designed), quantised, times, prepared.boards),
        stored=file,
        rig=path,
        dc_gain=designed.plant.dc_gain,
        margins_quantised=quantised.margins,
        cases=[
            OnCase(
                each.case.name,
                each.margins,
                each.worst.sensitivity if each.worst else None,
                each.on_data.sensitivity if each.on_data else None,
                each.margins.bandwidth_hz,
                list(each.margins.crossovers_hz),
            )
            for each in designed.figures
        ],
        tuned_pid=tuned.settings() if tuned else None,
        controller=ControllerMatrices.of(designed.law.feedback),
        formats=[
            WordSummary(word.name, word.q_format, word.lsb_volts, word.headroom_bits) for word in quantised.formats
        ],
        clocks_per_sample=prepared.parameters.clocks_per_sample,
        boards=prepared.boards,
        warnings=warnings,
        parameters_id=prepared.parameters_id,
        parameters=parameters,
        report=report,
        design=stored,
        source=designed,
        bandwidth_hz=designed.margins.bandwidth_hz,
        crossovers_hz=list(designed.margins.crossovers_hz),
        requirements=designed.compliance,
        response_times=times,
        schedule=_summary_of_the_schedule(designed),
    )
    progress("Writing the report", None)
    # The other two take their places only once the parameters have, so all three agree.
    with replacing(report) as report_scratch, replacing(stored) as design_scratch:
        report_scratch.write_text(report_of(result), encoding="utf-8")
        design_scratch.write_text(file.text, encoding="utf-8")
        write_parameters(prepared.parameters, parameters)
    if new_text:
        write_atomically(path, new_text, keep=True)
    return result


def _summary_of_the_schedule(designed: Design) -> ScheduleSummary | None:
    if not (schedule := designed.law.schedule):
        return None
    plants, rate_hz = plants_of(designed), designed.rig.sample_rate_hz
    points = [
        SchedulePoint(at, margins(plants.plant(at), law.feedback, rate_hz), ControllerMatrices.of(law.feedback))
        for at, law in zip(schedule.readings.tolist(), designed.law.at_each_point[1:], strict=True)
    ]
    worst = schedule.worst_sensitivity, schedule.worst_noise_gain
    return ScheduleSummary(plants.channel.unit, fastest_change(designed), *worst, points)
