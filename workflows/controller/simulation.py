"""Closing the loop around the simulated rig."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from coanda import sim
from coanda.contract.errors import InputError
from coanda.contract.files import write_atomically
from coanda.contract.origin import Origin
from coanda.contract.progress import Progress, no_progress
from coanda.contract.unlisted import Unlisted
from coanda.reports.simulation import simulation_report
from coanda.signals.capture_files import write_table
from coanda.signals.periodic.options import PlayOptions
from coanda.signals.periodic.tracking import follow
from coanda.sim.scenarios import make_engine, stable_loop

from ..arguments import DEFAULT_OUT, AnyPath, check_not_inputs, check_positive, check_seed, unless_asked_for
from ..board.tracking import Tracked, period_request, reported
from ..board.waveform_file import read_waveform
from ..results import Result
from .preparation import prepare_file
from .simulated_follower import SimulatedFollower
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


_RESULTS: dict[str, type[Simulated]] = {
    "step": SimulatedStep,
    "disturbance": SimulatedDisturbance,
    "windup": SimulatedWindup,
}


def simulate(
    rig: AnyPath,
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
    repeat: int = 1,
    capture: AnyPath | None = None,
    sine: float | None = None,
    triangle: float | None = None,
    pulse: float | None = None,
    duty: float | None = None,
    amplitude: float | None = None,
    offset: float | None = None,
    seconds: float | None = None,
    forever: bool = False,
    learn: int = 0,
    save: AnyPath | None = None,
    trigger: str | None = None,
    delay: float = 0.0,
    trigger_hz: float | None = None,
    progress: Progress = no_progress,
) -> Simulated | Tracked:
    """Run one scenario, and write simulation.html and simulation.csv. `trace` puts the samples elsewhere.

    `flow` may be several, such as (25, 50), which the flow goes through in `over` seconds. The meter's wire comes out
    after `pull_meter` seconds.

    With `play`, repeat a demand instead, as the job of that name does on a board, and write tracking.html. The
    arguments after it are that job's, and `trigger_hz` is the rate of the trigger's edges.
    """
    options = PlayOptions.among(locals())
    check_seed(seed)
    flow_lpm, surroundings = surroundings_of(flow, over, pull_meter)
    others = {"file": file, "repeat": repeat != 1, "capture": capture, "trigger-hz": trigger_hz}
    if not play and (strays := [*options.given, *(name for name, value in others.items() if value)]):
        raise InputError(f"{file or f'--{strays[0]}'}: is for a repeating demand. Add --play, or leave it out.")
    if play:
        _check_play(options, scenario, reference, trigger_hz, bool(trace and capture))
        waveform, record = None if file is None else read_waveform(Path(file)), capture or trace
        request = period_request(options, waveform, repeat, Path(record) if record else None, Path(out))
    prepared = prepare_file(rig, progress)
    outputs = {"--trace": [trace], "--capture": [capture], "--save": [save]}
    check_not_inputs(outputs | {"--out": [Path(out) / "simulation.csv"]}, rig, *prepared.named_files)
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
        follower = SimulatedFollower(loop, controller, request, trigger_hz, prepared.parameters.block_s)
        followed = follow(follower, request, origin, progress)
        return reported(followed, request, origin, conditions, Path(out))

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
    page = simulation_report(design, run, scenario, conditions, prepared.parameters_id, bool(over or pull_meter))
    origin = replace(origin, reference=float(run.trace.reference[0]))
    samples, report, warnings = None, None, list(run.warnings)
    if trace:
        samples = write_table(Path(trace), vars(run.trace), origin, as_text=True)
    with unless_asked_for(Path(out), warnings):
        samples = samples or write_table(Path(out) / "simulation.csv", vars(run.trace), origin, keep=False)
        report = write_atomically(Path(out) / "simulation.html", page)
    return _RESULTS[scenario](**run.figures, trace=samples, report=report, warnings=warnings)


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
