"""From a rig file to Verilog, or to a bitstream."""

import math
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path

from coanda.contract.bank import parameters_id
from coanda.contract.blocks import Blocks, Table
from coanda.contract.errors import CheckError, InputError, blaming
from coanda.contract.files import write_atomically
from coanda.contract.parameter_file import AnyController, read_controller
from coanda.contract.progress import Progress, no_progress
from coanda.contract.results import ReportedFailure, Result
from coanda.hdl.boards import board_named
from coanda.hdl.system.top import features_of
from coanda.hdl.toolchain import FAMILIES, LOGS, BoardBuild
from coanda.hdl.verilog import CORE_MODULE, core_verilog
from coanda.reports.ports import ports_page
from coanda.sim import netlist
from coanda.sim.rtl.verilator import find_verilator

from ..arguments import DEFAULT_OUT, AnyPath, check_writable
from ..controller.preparation import prepare_for_a_board
from . import flashing


@dataclass(frozen=True)
class Exported(Result):
    verilog: Path
    ports: Path
    parameters_id: str

    def describe(self) -> Blocks:
        yield f"Exported the core with parameters {self.parameters_id}."


@dataclass(frozen=True)
class Built(Result):
    """A build that fails raises an error, whose `result` has None for the steps that were not reached."""

    board_title: str
    clock_mhz: float
    netlist_samples: int | None = None
    fmax_mhz: float | None = None
    resources: dict[str, dict[str, int]] | None = None  # each with `used` and `available`
    bitstream: Path | None = None
    whole_netlist_clocks: int | None = None
    parameters_id: str | None = None
    warnings: list[str] = field(default_factory=list)

    def describe(self) -> Blocks:
        rows = [
            (name.replace("_", " "), str(each["used"]), str(each["available"]))
            for name, each in (self.resources or {}).items()
        ]
        yield Table((self.board_title, "Used", "Available"), rows)
        if self.bitstream:
            yield f"Timing closes at {self.fmax_mhz:.1f} MHz; the clock is {self.clock_mhz:g} MHz."
            yield f"The core's netlist matched the integer model over {self.netlist_samples} samples."
            yield f"The whole netlist matched the RTL at its pins over {self.whole_netlist_clocks} clocks."
            yield f"The bitstream holds parameters {self.parameters_id}."


def export(rig: AnyController, *, out: AnyPath = DEFAULT_OUT, progress: Progress = no_progress) -> Exported:
    """Write the core as plain Verilog, with a page on its ports and scaling."""
    parameters = prepare_for_a_board(rig, progress).parameters
    return Exported(
        write_atomically(Path(out) / f"{CORE_MODULE}.v", core_verilog(parameters)),
        write_atomically(Path(out) / f"{CORE_MODULE}.md", ports_page(parameters)),
        parameters_id(parameters),
    )


def build(
    rig: AnyController,
    *,
    board: str = "icebreaker",
    device: str | None = None,
    flash: bool = False,
    port: str | None = None,
    unprotect_flash: bool = False,
    yes: bool = False,
    spare_percent: float = 0.0,
    out: AnyPath = DEFAULT_OUT,
    progress: Progress = no_progress,
) -> Built:
    """Synthesise, check the netlist, place and route. A failed check raises CheckError, and leaves no bitstream."""
    target = board_named(board, device)
    if not 0 <= spare_percent < math.inf:
        raise InputError("--spare-percent: must be 0 or more.")
    if unprotect_flash and not flash:
        raise InputError("--unprotect-flash: is for a build with --flash. Add that, or leave this out.")
    prepared = prepare_for_a_board(source := read_controller(rig, "rig"), progress)
    parameters = prepared.parameters
    bitstream = Path(out) / f"{board.lower()}{FAMILIES[target.family].bitstream_suffix}"
    log = bitstream.with_suffix(".log")
    built = Built(
        target.title, target.clock_hz / 1e6, parameters_id=parameters_id(parameters), warnings=prepared.warnings
    )
    with tempfile.TemporaryDirectory() as scratch:
        with blaming(source.name):
            steps = BoardBuild(parameters, target, Path(scratch))
        find_verilator()  # a missing tool is reported before the minutes that a build takes
        if flash:
            flashing.check_flash(target, port, parameters.hardware.centred, unprotect_flash, yes)
        check_writable(Path(out))
        try:
            progress("Synthesising (a tool's first run also compiles it, which takes a minute)", None)
            cells = steps.synthesise()
            with ThreadPoolExecutor(1) as pool:  # each side mostly waits for a tool, so they use two cores
                whole = pool.submit(netlist.check_whole_netlist, cells, target, parameters)
                progress("Simulating the core's netlist against the integer model", None)
                built = replace(built, netlist_samples=netlist.check_netlist(cells, target.family, parameters))
                progress("Placing and routing", None)
                placement = steps.place()
                built = replace(built, fmax_mhz=placement.fmax_mhz, resources=placement.resources)
                progress("Simulating the whole netlist at its pins", None)
                built = replace(built, whole_netlist_clocks=whole.result())
            needed_mhz = built.clock_mhz * (1 + spare_percent / 100)
            if not placement.fmax_mhz >= needed_mhz:
                raise CheckError(
                    f"Timing is not met: {placement.fmax_mhz:.1f} MHz, and {needed_mhz:.1f} MHz is needed."
                )
        except CheckError as error:
            bitstream.unlink(missing_ok=True)  # an older one could be taken for this build's
            raise ReportedFailure(f"{error} There is no bitstream. The log is {log}", built) from None
        finally:
            parts = [Path(scratch) / name for name in LOGS]
            write_atomically(log, b"".join(part.read_bytes() for part in parts if part.exists()))
        write_atomically(bitstream, steps.pack())
    flashing.write_label(bitstream, parameters_id(parameters), features_of(parameters), parameters.hardware.centred)
    if flash:
        try:
            warnings = flashing.flash_and_check(bitstream, target, port, progress, unprotect_flash, yes).warnings
        except flashing.NoPortError as error:
            warnings = [str(error)]
        built = replace(built, warnings=built.warnings + warnings)
    return replace(built, bitstream=bitstream)
