"""Closing the loop around the simulated rig: in one scenario, or in each of the paper's experiments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from coanda import sim
from coanda.contract.errors import InputError
from coanda.contract.files import as_path
from coanda.contract.origin import Origin
from coanda.contract.parameter_file import AnyController, read_controller
from coanda.contract.progress import Progress, no_progress
from coanda.contract.results import Result, Unlisted
from coanda.design.rig.reader import example_text, parse_rig
from coanda.reports.records import simulation_page
from coanda.reports.reproduction import PaperFigure, reproduction_page, rows
from coanda.signals.capture_files import write_table
from coanda.signals.periodic.options import PlayOptions, with_play_options
from coanda.signals.periodic.played import Played
from coanda.signals.periodic.tracking import follow
from coanda.sim import reproduction
from coanda.sim.scenarios import make_engine, stable_loop

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs, check_positive, check_seed, check_writable
from ..board.playback import period_request, read_waveform
from ..outputs import optional_output, with_report
from .preparation import prepare, prepare_file
from .simulated_driver import SimulatedDriver
from .surroundings import Levels, surroundings_of, surroundings_words


@dataclass(frozen=True, kw_only=True)
class Simulated(Result):
    """The command's JSON holds figures alone, and scripts may count on that."""

    trace: Unlisted[Path | None] = None
    report: Unlisted[Path | None] = None
    warnings: Unlisted[Sequence[str]] = ()


@dataclass(frozen=True)
class SimulatedStep(Simulated):
    rise_ms: float | None
    settling_ms: float | None
    overshoot_percent: float
    undershoot_percent: float  # how far it goes the wrong way


@dataclass(frozen=True)
class SimulatedDisturbance(Simulated):
    recovery_ms: float | None
    iae_ms: float


@dataclass(frozen=True)
class SimulatedWindup(Simulated):
    recovery_ms: float | None


_RESULTS: dict[str, Callable[..., Simulated]] = {
    "step": SimulatedStep,
    "disturbance": SimulatedDisturbance,
    "windup": SimulatedWindup,
}


@with_play_options
def simulate(
    rig: AnyController,
    scenario: str = "step",
    *,
    engine: str = "float",
    reference: float | None = None,
    flow: Levels = None,
    over: float | None = None,
    pull_meter: float | None = None,
    case: str | None = None,
    ideal: bool = False,
    seed: int = 0,
    trace: AnyPath | None = None,
    out: AnyPath = DEFAULT_OUT,
    play: bool = False,
    file: AnyPath | None = None,
    options: PlayOptions,
    trigger_hz: float | None = None,
    progress: Progress = no_progress,
) -> Simulated | Played:
    """Run one scenario, and write simulation.html and simulation.csv. `trace` puts the samples elsewhere.

    `flow` may be several, such as (25, 50), which the flow goes through in `over` seconds. The meter's wire comes out
    after `pull_meter` seconds.

    With `play`, repeat a demand instead, as the job of that name does on a board, and write tracking.html. The
    arguments after it are that job's, and `trigger_hz` is the rate of the trigger's edges.
    """
    check_seed(seed)
    flow_lpm, surroundings = surroundings_of(flow, over, pull_meter)
    strays = [f"--{name}" for name in options.given] + ["--trigger-hz"] * bool(trigger_hz)
    if not play and (file or strays):
        raise InputError(f"{file or strays[0]}: is for a repeating demand. Add --play, or leave it out.")
    if play:
        _check_play(options, scenario, reference, trigger_hz, bool(trace and options.capture))
        waveform = None if file is None else read_waveform(as_path(file, "file"))
        request = period_request(replace(options, capture=Path(trace)) if trace else options, waveform, Path(out))
    prepared = prepare_file(source := read_controller(rig, "rig"), progress)
    outputs: Any = {"--trace": [trace], "--capture": [options.capture], "--save": [options.save]}
    check_not_inputs(outputs | {"--out": [Path(out) / "simulation.csv"]}, source.name, *prepared.named_files)
    design = prepared.design
    conditions = (
        f"Simulated on the {engine} engine{surroundings_words(flow_lpm, surroundings)}"
        f"{f', on the case {case}' if case else ''}, "
        f"{'with no noise' if ideal else f'with noise from seed {seed}'}."
    )
    origin = Origin(
        parameters_id=prepared.parameters_id,
        name=f"{design.name} (simulated)",
        unit=design.rig.sensor.unit,
        tare_v=design.rig.sensor.unforced_volts,
        reference=0.0,
    )
    if play:
        if waveform:
            waveform.check_unit(origin.unit)
        loop, controller = (
            stable_loop(design, flow_lpm, case, ideal, seed, surroundings),
            make_engine(design, engine, prepared.parameters),
        )
        driver = SimulatedDriver(loop, controller, request, trigger_hz, prepared.parameters.block_s)
        driver.conditions = conditions
        played = follow(driver, request, origin, progress)
        return with_report(played, out, "tracking.html") if played.traces else played

    progress("Simulating", None)
    run = sim.simulate(
        design,
        scenario,
        engine=engine,
        reference=reference,
        flow_lpm=flow_lpm,
        case=case,
        ideal=ideal,
        seed=seed,
        parameters=prepared.parameters,
        surroundings=surroundings,
    )

    progress("Writing the report", None)
    page = partial(simulation_page, design, run, scenario, conditions, prepared.parameters_id, bool(over or pull_meter))
    origin, warnings = replace(origin, reference=float(run.trace.reference[0])), list(run.warnings)
    samples = write_table(Path(trace), run.trace, origin, as_text=True) if trace else None
    with optional_output(Path(out), warnings):
        samples = samples or write_table(Path(out) / "simulation.csv", run.trace, origin, keep=False)
    result = _RESULTS[scenario](**run.figures, trace=samples, warnings=warnings, page=page)
    return with_report(result, out, "simulation.html") if samples else result


def _check_play(
    options: PlayOptions, scenario: str, reference: float | None, trigger_hz: float | None, two_records: bool
) -> None:
    check_positive("--trigger-hz", trigger_hz, " of hertz")
    for broken, fault in (
        (options.forever, "--forever: a simulation must end. Use --seconds."),
        (scenario != "step", "--scenario: --play takes the place of a scenario. Leave one of them out."),
        (reference is not None, "--reference: with --play, the demand's level is --offset. Use that."),
        (trigger_hz and not options.trigger, "--trigger-hz: feeds the trigger, so it needs --trigger."),
        (two_records, "--trace: with --play it is the same as --capture. Give one of them."),
    ):
        if broken:
            raise InputError(fault)


@dataclass(frozen=True)
class Reproduced(Result):
    results: list[PaperFigure]
    report: Path | None


def reproduce(*, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress) -> Reproduced:
    """Repeat the paper's experiments, and write its figures beside ours in reproduction.html."""
    check_writable(Path(out))
    found = reproduction.reproduce(progress, prepare(parse_rig(example_text("scheduled")), None, progress).design)
    return with_report(Reproduced(rows(found), None, page=partial(reproduction_page, found)), out, "reproduction.html")
