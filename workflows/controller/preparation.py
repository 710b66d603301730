"""The first step of most jobs: a design and its parameters, from a stored design or from a rig."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cache
from importlib import metadata, resources
from pathlib import Path

from coanda.contract.bank import parameters_id
from coanda.contract.errors import InputError, UnavailableError, blaming
from coanda.contract.parameter_file import AnyController, Loadable, parse_loadable, read_controller
from coanda.contract.parameters import Hardware, Parameters
from coanda.contract.progress import Progress, no_progress
from coanda.design import design_controller, quantise
from coanda.design.controller.anti_windup import with_no_wrong_way
from coanda.design.controller.cautions import how_to_shrink, warnings_of
from coanda.design.controller.design import Design
from coanda.design.controller.design_file import design_from, design_inputs, design_text
from coanda.design.plant.cases import cases_of
from coanda.design.rig.reader import parse_document, parse_rig, path_keys
from coanda.design.rig.schema import Rig
from coanda.design.schedule.figures import schedule_warnings
from coanda.hdl.boards import board_named, boards_that_fit
from coanda.host.loader import check_hardware
from coanda.sim.cache import cached
from coanda.sim.trial import Trial, trial_of

# Its gain is so small that no reading of the sensor moves the drive.
_IDLE = '\n[plant]\nnumerator = [0.0, 0.01]\ndenominator = [1.0, -0.99]\n[controller]\nmethod = "pid"\nkp = 1e-9\n'


@dataclass(frozen=True)
class Prepared:
    design: Design
    parameters: Parameters
    warnings: list[str]
    boards: list[str]  # those that it fits
    is_tried: bool = False  # with its limits and noise, as every design is before it is stored

    @property
    def parameters_id(self) -> str:
        return parameters_id(self.parameters)

    @property
    def named_files(self) -> list[str]:
        """The measurements that the rig file names."""
        return [table[key] for table, key in path_keys(self.design.rig.model_dump())]

    @property
    def clock_hz(self) -> float:
        """The clock of the slowest board that fits."""
        return board_named(self.boards[0]).clock_hz


def prepare(rig: Rig, flow_lpm: float | None = None, progress: Progress = no_progress) -> Prepared:
    """The rig's design, which is made only if the cache lacks it."""

    def text() -> str:
        design = design_controller(rig, flow=flow_lpm, progress=progress)
        return design_text(design, *_quantised(design))

    stored = _through_the_cache("designs", design_inputs(rig, cases_of(rig, flow_lpm), flow_lpm), text)
    # A new design is read back too, so that every job sees exactly what a stored one would give.
    prepared = prepare_stored(parse_loadable(stored, "The design"), "The design")
    return replace(prepared, design=replace(prepared.design, rig=rig), is_tried=False)


def for_a_board(prepared: Prepared, progress: Progress = no_progress) -> Prepared:
    """The design with its trial's warnings. Every way to a board comes through here, and an unsafe one raises."""
    prepared.parameters.require_safe()
    if prepared.is_tried:
        return prepared
    progress("Trying the loop with its limits, its converters and noise", None)
    design = prepared.design
    key = [prepared.parameters_id, design_inputs(design.rig, design.cases, design.flow_lpm)]
    trial = Trial(**json.loads(_through_the_cache("trials", key, lambda: json.dumps(asdict(trial_of(design))))))
    if trial.hazard:
        raise InputError(trial.hazard)
    return replace(prepared, warnings=prepared.warnings + trial.warnings, is_tried=True)


def prepare_file(
    source: AnyController,
    progress: Progress = no_progress,
    flow_lpm: float | None = None,
    built: Hardware | None = None,
) -> Prepared:
    """The design in a stored one, or for a rig file. It must suit the hardware that is `built`, if that is given."""
    file = read_controller(source, "rig")
    with blaming(file.name):
        if not file.is_json:
            progress("Designing", None)
            rig = parse_rig(file.text, file.folder)
            if built:
                check_hardware(rig.hardware, built)  # before the seconds that designing takes
            return prepare(rig, flow_lpm, progress)
        loadable = parse_loadable(file.text, file.name)
        loadable.check_flow(flow_lpm)
        if built:
            check_hardware(loadable.parameters.hardware, built)
        return prepare_stored(loadable, file.name)


def prepare_for_a_board(
    source: AnyController, progress: Progress, flow_lpm: float | None = None, built: Hardware | None = None
) -> Prepared:
    """As `prepare_file` and `for_a_board`. A rig that is yet to be identified gets a controller that does nothing."""
    file = read_controller(source, "rig")
    with blaming(file.name):
        if file.is_json or {"plant", "controller"} & set(parse_document(file.text)):
            return for_a_board(prepare_file(file, progress, flow_lpm, built), progress)
        idle = prepare_file(file._replace(text=file.text + _IDLE), progress, flow_lpm, built)
    warning = "The rig file has no plant yet, so the board has no controller. Run `coanda identify` next."
    return replace(idle, warnings=[warning])


def prepare_stored(loadable: Loadable, source: str) -> Prepared:
    if loadable.design is None:
        raise InputError("is a parameter file, which holds no model. Give the design.json beside it, or the rig file.")
    design, parameters, warnings = design_from(loadable.design, source), loadable.parameters, loadable.warnings
    if loadable.converted:  # with its model at hand, it gets today's anti-windup and checks
        design = with_no_wrong_way(design)
        parameters, warnings = _quantised(design := replace(design, warnings=warnings_of(design)))
    boards = boards_that_fit(parameters, how_to_shrink(design))
    return Prepared(design, parameters, warnings, boards, is_tried=not loadable.converted)


def _quantised(design: Design) -> tuple[Parameters, list[str]]:
    quantised = quantise(design)
    return quantised.parameters, design.warnings + schedule_warnings(design) + quantised.warnings


def _through_the_cache(kind: str, inputs: object, make: Callable[[], str]) -> str:
    text, key = cache(make), (json.dumps(inputs, sort_keys=True), _code_digest())
    with suppress(UnavailableError, OSError):  # a cache that cannot be used costs only time
        return cached(kind, key, lambda folder: (folder / "product").write_text(text())).read_text()
    return text()


@cache
def _code_digest() -> str:
    """A digest of all the code that a design depends on, so that a changed coanda never reuses an older one's."""
    digest = hashlib.sha256(
        repr([metadata.version(name) for name in ("numpy", "scipy", "clarabel", "control")]).encode()
    )
    for package in ("coanda.contract", "coanda.signals", "coanda.design", "coanda.sim"):
        for path in sorted(Path(str(resources.files(package))).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
