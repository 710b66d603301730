"""Checking a rig's own gateware, by simulation and by proof. A failed check is returned, with `passed` false."""

from dataclasses import dataclass
from pathlib import Path

from coanda import sim
from coanda.contract.blocks import Blocks, Table, Verdict
from coanda.contract.parameter_file import AnyController
from coanda.contract.progress import Progress, no_progress
from coanda.contract.results import Result
from coanda.sim.proofs.runner import Proof, prove_all

from ..arguments import DEFAULT_OUT, AnyPath
from ..controller.preparation import prepare_file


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

    def describe(self) -> Blocks:
        rows = {
            "Parameters": self.parameters_id,
            "Samples": f"{self.samples}, of which {self.saturated_samples} saturated",
            "Against the integer model": f"{self.mismatches} mismatches",
            "Against floating point": f"control {self.control_error_lsb:.3f} LSB, drive {self.drive_error_lsb:.2f} LSB",
            "Latency": f"{self.latency_clocks} clocks",
        }
        yield Table((), list(rows.items()))
        yield Verdict("Passed." if self.passed else "Failed.", self.passed)


@dataclass(frozen=True)
class Proved(Result):
    passed: bool
    failure: str | None
    properties: list[Proof]
    parameters_id: str

    def describe(self) -> Blocks:
        rows = [
            (each.claim, *("yes" if met else "NO" for met in (each.proved, each.covered, each.fault_caught)))
            for each in self.properties
        ]
        yield Table(("Property", "Proved", "Reachable", "Fault caught"), rows)
        yield f"This is for parameters {self.parameters_id}."


def verify(rig: AnyController, *, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress) -> Verified:
    """Run the cocotb benches on this rig's RTL. A failure leaves failure.vcd."""
    prepared = prepare_file(rig, progress)
    found = sim.verify(prepared.design, out, parameters=prepared.parameters, progress=progress)
    failure = None if found.passed else f"{found.failure} The waveform that ends there is {found.waveform}"
    return Verified.of(found, failure=failure, warnings=prepared.warnings, parameters_id=prepared.parameters_id)


def prove(rig: AnyController, *, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress) -> Proved:
    """Prove the safety properties by induction, and check that each proof can fail."""
    prepared = prepare_file(rig, progress)
    proofs = prove_all(prepared.parameters, prepared.clock_hz, Path(out), progress)
    failed = ", ".join(proof.name for proof in proofs if not proof.passed)
    failure = f"Not shown: {failed}. Logs and traces are in {Path(out) / 'proofs'}." if failed else None
    return Proved(not failed, failure, proofs, prepared.parameters_id)
