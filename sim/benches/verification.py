"""Runs the cocotb bench on a rig's own RTL, and keeps the waveforms of a failure."""

import importlib
import os
import pickle
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from coanda.contract.errors import InputError, UnavailableError
from coanda.contract.files import replacing
from coanda.contract.formats import Inputs
from coanda.contract.parameters import Parameters
from coanda.contract.progress import Progress, no_progress
from coanda.contract.tools import run_tool
from coanda.design.controller.design import Design, as_design
from coanda.design.quantise import quantise
from coanda.hdl.verilog import core_verilog

from ..rtl.stepper import CompiledCore, compile_stepper, stepper_sources
from ..rtl.verilator import compile_design, find_verilator
from .scoreboard import Verification

SAMPLES = 50_000
JOB_FILE, RESULT_FILE = "job.pickle", "result.pickle"
_WAVEFORM_SAMPLES = 16
# Exposing only the bench's own ports lets Verilator optimise the rest.
_PUBLIC = "`verilator_config\n" + "".join(
    f'public_flat_rw -module "stepper" -var "{port}"\n' for port in ("clk", "request", "response", "done")
)


@dataclass(frozen=True)
class BenchJob:
    design: Design
    parameters: Parameters
    samples: int


def verify(
    design: Design,
    folder: str | os.PathLike[str],
    *,
    parameters: Parameters | None = None,
    progress: Progress = no_progress,
) -> Verification:
    """How the RTL compares with the integer model and the reference. A failure leaves a waveform in `folder`.

    `parameters` are the design's as they were stored. Without them, it is quantised afresh.
    """
    design = as_design(design)
    parameters = parameters or quantise(design).parameters
    return run_bench(BenchJob(design, parameters, SAMPLES), core_verilog(parameters), Path(folder), progress)


def run_bench(job: BenchJob, verilog: str, folder: Path, progress: Progress = no_progress) -> Verification:
    if job.samples < 100:
        raise InputError("A bench needs at least 100 samples.")
    drives = job.parameters.hardware.drives_per_sample
    progress("Compiling the RTL", None)
    simulator = _compile(verilog, drives)
    progress("Running the cocotb benches", None)
    with tempfile.TemporaryDirectory() as scratch:
        (Path(scratch) / JOB_FILE).write_bytes(pickle.dumps(job))
        log = run_tool([simulator], Path(scratch), _cocotb_environment(), check=False).stdout
        if not (Path(scratch) / RESULT_FILE).exists():
            raise UnavailableError("cocotb stopped before the bench ended:\n" + "\n".join(log.splitlines()[-25:]))
        result, history = pickle.loads((Path(scratch) / RESULT_FILE).read_bytes())
    waveform = folder / "failure.vcd"
    if result.passed:
        waveform.unlink(missing_ok=True)
    else:
        progress("Writing the waveform", None)
        _write_waveform(
            CompiledCore(compile_stepper({"core.v": verilog}, drives, ["--trace"]), drives),
            history,
            result.failed_sample,
            waveform,
        )
        result.waveform = waveform
    return result


def _from_cocotb(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise UnavailableError(
            "Verifying needs cocotb, which has no wheel for this system. Build it with `pip install cocotb==2.1.0`."
        ) from None


def _compile(verilog: str, drives: int) -> Path:
    if (verilator := find_verilator()).release < (5, 36):
        raise UnavailableError(
            f"cocotb needs Verilator 5.036 or newer, and this system has {verilator.version}. Install a newer one, "
            "such as conda-forge's."
        )
    config = _from_cocotb("cocotb_tools.config")
    main = (config.share_dir / "lib" / "verilator" / "verilator.cpp").read_text(encoding="utf-8")
    sources = {"public.vlt": _PUBLIC, **stepper_sources({"core.v": verilog}), "cocotb_main.cpp": main}
    link = ("-O1", f"-Wl,-rpath,{config.libs_dir}", f"-L{config.libs_dir}", "-lcocotbvpi_verilator")
    return compile_design("stepper", sources, ("--vpi", f"-GDRIVES={drives}"), link)


def _cocotb_environment() -> dict[str, str]:
    library = _from_cocotb("find_libpython").find_libpython()
    if library is None:
        raise UnavailableError("cocotb needs Python's shared library. Install it: on Debian, it is libpython3.")
    return {
        "GPI_USERS": f"{library};{_from_cocotb('cocotb_tools.config').pygpi_entry_point()}",
        "PYGPI_PYTHON_BIN": sys.executable,
        "PYTHONPATH": os.pathsep.join(sys.path),
        "COCOTB_TOPLEVEL": "stepper",
        "COCOTB_TEST_MODULES": f"{__package__}.core_bench",
        "COCOTB_TRUST_INERTIAL_WRITES": "1",
        "COCOTB_REWRITE_ASSERTION_FILES": "",
        "TOPLEVEL_LANG": "verilog",
    }


def _write_waveform(core: CompiledCore, history: list[Inputs | Parameters], failed_sample: int, path: Path) -> None:
    """Replay the run, and trace only the samples that end with the failure. A whole run would fill gigabytes."""

    def replay(events: list[Inputs | Parameters]) -> None:
        for event in events:
            core.step(event) if isinstance(event, Inputs) else core.load(event)

    end = [place for place, event in enumerate(history) if isinstance(event, Inputs)][failed_sample] + 1
    start = max(end - _WAVEFORM_SAMPLES, 0)
    replay(history[:start])
    with replacing(path) as scratch, core.tracing(scratch):
        replay(history[start:end])
