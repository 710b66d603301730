"""Checking a rig's own gateware, by simulation and by proof. A failed check is returned, with `passed` false."""

from dataclasses import dataclass
from pathlib import Path

from coanda import sim
from coanda.contract.progress import Progress, no_progress
from coanda.sim.proofs.runner import Proof, prove_all

from ..arguments import DEFAULT_OUT, AnyPath
from ..controller.preparation import prepare_file
from ..results import Result


@dataclass(frozen=True)
class Verified(Result):
    passed: bool
    failure: str | None
    samples: int
    saturated_samples: int
    mismatches: int
    control_error_lsb: float
    drive_error_lsb: float
    latency_clocks: int
    waveform: Path | None
    warnings: list[str]
    parameters_id: str


@dataclass(frozen=True)
class Proved(Result):
    passed: bool
    failure: str | None
    properties: list[Proof]
    parameters_id: str


def verify(rig: AnyPath, *, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress) -> Verified:
    """Run the cocotb benches on this rig's RTL. A failure leaves failure.vcd."""
    prepared = prepare_file(rig, progress)
    found = sim.verify(prepared.design, out, parameters=prepared.parameters, progress=progress)
    failure = None if found.passed else f"{found.failure} The waveform that ends there is {found.waveform}"
    return Verified.of(found, failure=failure, warnings=prepared.warnings, parameters_id=prepared.parameters_id)


def prove(rig: AnyPath, *, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress) -> Proved:
    """Prove the safety properties by induction, and check that each proof can fail."""
    prepared = prepare_file(rig, progress)
    proofs = prove_all(prepared.parameters, prepared.clock_hz, Path(out), progress)
    failed = ", ".join(proof.name for proof in proofs if not proof.passed)
    failure = f"Not shown: {failed}. Logs and traces are in {Path(out) / 'proofs'}." if failed else None
    return Proved(not failed, failure, proofs, prepared.parameters_id)
