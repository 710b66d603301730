"""Starting a rig file, and designing its controller."""

from dataclasses import dataclass
from pathlib import Path

from coanda.contract.bank import parameters_id
from coanda.contract.errors import InputError
from coanda.contract.files import replacing, write_atomically
from coanda.contract.parameter_file import write_parameters
from coanda.contract.progress import Progress, no_progress
from coanda.design.analysis import Margins
from coanda.design.rig_file import example_text
from coanda.reports.design import design_report

from .arguments import DEFAULT_OUT, AnyPath
from .pipeline import prepare_file
from .results import Result


@dataclass(frozen=True)
class Initialised(Result):
    rig: Path


@dataclass(frozen=True)
class Controller:
    """The unsaturated feedback, from r - y in sensor volts to control volts. Each matrix is a list of rows."""

    a: list[list[float]]
    b: list[list[float]]
    c: list[list[float]]
    d: list[list[float]]


@dataclass(frozen=True)
class Word:
    name: str
    format: str
    lsb_volts: float
    headroom_bits: float


@dataclass(frozen=True)
class Designed(Result):
    name: str
    dc_gain: float
    margins: Margins
    margins_without_delay: Margins
    margins_quantised: Margins
    worst_sensitivity: float | None  # None if the loop is unstable somewhere in the rig's spread
    noise_gain: float
    controller: Controller
    formats: list[Word]
    clocks_per_sample: int
    boards: list[str]  # those that it fits
    warnings: list[str]
    parameters_id: str
    parameters: Path
    report: Path


def init(folder: AnyPath = ".", *, example: str = "paper") -> Initialised:
    path, text = Path(folder) / "rig.toml", example_text(example)
    if path.exists() or path.is_symlink():
        raise InputError(f"{path}: already exists, and is left as it is. Choose another folder.")
    return Initialised(write_atomically(path, text))


def design(rig: AnyPath, *, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress) -> Designed:
    """Design and quantise the controller, and write parameters.json and report.html."""
    prepared = prepare_file(rig, progress)
    designed, quantised = prepared.design, prepared.quantised
    progress("Writing the report", None)
    page = design_report(designed, quantised, prepared.warnings)
    # The report takes its place only once the parameters have, so the two always agree.
    report = Path(out) / "report.html"
    with replacing(report) as scratch:
        scratch.write_text(page, encoding="utf-8")
        parameters = write_parameters(prepared.parameters, Path(out) / "parameters.json")
    a, b, c, d = designed.law.feedback
    return Designed(
        name=designed.rig.name,
        dc_gain=designed.plant.dc_gain,
        margins=designed.margins,
        margins_without_delay=designed.margins_without_delay,
        margins_quantised=quantised.margins,
        worst_sensitivity=designed.worst_sensitivity,
        noise_gain=designed.noise_gain,
        controller=Controller(a.tolist(), b[:, None].tolist(), [c.tolist()], [[float(d)]]),
        formats=[Word(word.name, word.q_format, word.lsb_volts, word.headroom_bits) for word in quantised.formats],
        clocks_per_sample=prepared.parameters.clocks_per_sample,
        boards=prepared.boards,
        warnings=prepared.warnings,
        parameters_id=parameters_id(prepared.parameters),
        parameters=parameters,
        report=report,
    )
