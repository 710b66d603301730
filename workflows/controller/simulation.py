"""Closing the loop around the simulated rig."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from coanda import sim
from coanda.contract.files import write_atomically
from coanda.contract.origin import Origin
from coanda.contract.progress import Progress, no_progress
from coanda.contract.unlisted import Unlisted
from coanda.host.capture.files import write_table
from coanda.reports.simulation import simulation_report

from ..arguments import DEFAULT_OUT, AnyPath, check_seed, unless_asked_for
from ..results import Result
from .preparation import prepare_file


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
    flow: float | None = None,
    case: str | None = None,
    ideal: bool = False,
    seed: int = 0,
    trace: AnyPath | None = None,
    out: AnyPath = DEFAULT_OUT,
    progress: Progress = no_progress,
) -> Simulated:
    """Run one scenario, and write simulation.html and simulation.csv. `trace` puts the samples elsewhere."""
    check_seed(seed)
    prepared = prepare_file(rig, progress)
    design = prepared.design
    progress("Simulating", None)
    run = sim.simulate(
        design,
        scenario,
        engine=engine,
        reference=reference,
        flow_lpm=flow,
        case=case,
        ideal=ideal,
        seed=seed,
        parameters=prepared.parameters,
    )

    progress("Writing the report", None)
    conditions = (
        f"Simulated on the {engine} engine{f' at {flow:g} lpm' if flow else ''}"
        f"{f', on the case {case}' if case else ''}, "
        f"{'with no noise' if ideal else f'with noise from seed {seed}'}."
    )
    page = simulation_report(design, run, scenario, conditions, prepared.parameters_id)
    origin = Origin(
        parameters_id=prepared.parameters_id,
        name=f"{design.name} (simulated)",
        unit=design.rig.sensor.unit,
        tare_v=design.rig.sensor.unforced_volts,
        reference=float(run.trace.reference[0]),
    )
    samples, report, warnings = None, None, list(run.warnings)
    if trace:
        samples = write_table(Path(trace), vars(run.trace), origin, as_text=True)
    with unless_asked_for(Path(out), warnings):
        samples = samples or write_table(Path(out) / "simulation.csv", vars(run.trace), origin)
        report = write_atomically(Path(out) / "simulation.html", page)
    return _RESULTS[scenario](**run.figures, trace=samples, report=report, warnings=warnings)
