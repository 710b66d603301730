"""`verify`, `prove`, `export` and `build`."""

from functools import partial
from typing import Annotated, Any

import typer

from coanda import workflows
from coanda.workflows.arguments import DEFAULT_OUT
from coanda.workflows.results import ReportedFailure

from ..options import AmplifierOff, DesignFile, Json, Out, PortOption, Unprotect
from ..terminal import Terminal, shown


def verify(rig: DesignFile, out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Run the cocotb benches on this rig's own RTL."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        found = workflows.verify(rig, out=out, progress=progress)
    terminal.warn(found.warnings)
    terminal.table(
        [
            ("Parameters", found.parameters_id),
            ("Samples", f"{found.samples}, of which {found.saturated_samples} saturated"),
            ("Against the integer model", f"{found.mismatches} mismatches"),
            (
                "Against floating point",
                f"control {found.control_error_lsb:.3f} LSB, drive {found.drive_error_lsb:.2f} LSB",
            ),
            ("Latency", f"{found.latency_clocks} clocks"),
        ]
    )
    if found.failure:
        raise ReportedFailure(found.failure, found)
    terminal.say("Passed.")
    terminal.result(found)


def prove(rig: DesignFile, out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Prove the safety properties by induction, and check that each proof can fail."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        found = workflows.prove(rig, out=out, progress=progress)
    terminal.table(
        [
            (each.claim, *("yes" if met else "NO" for met in (each.proved, each.covered, each.fault_caught)))
            for each in found.properties
        ],
        ("Property", "Proved", "Reachable", "Fault caught"),
    )
    terminal.say(f"This is for parameters {found.parameters_id}.")
    if found.failure:
        raise ReportedFailure(found.failure, found)
    terminal.result(found)


def export(rig: DesignFile, out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Write the core as plain Verilog, with a page on its ports and scaling."""
    terminal = Terminal(as_json)
    with terminal.progress() as progress:
        written = workflows.export(rig, out=out, progress=progress)
    terminal.say(
        f"Verilog: {shown(written.verilog)}, with parameters {written.parameters_id}\nPorts:   {shown(written.ports)}"
    )
    terminal.result(written)


def build(
    rig: DesignFile,
    board: Annotated[str, typer.Option(metavar="icebreaker|ulx3s", help="The board.")] = "icebreaker",
    device: Annotated[
        str | None, typer.Option(metavar="12F|25F|45F|85F", help="The ULX3S's FPGA. Default: 12F.")
    ] = None,
    flash: Annotated[bool, typer.Option("--flash", help="Then write the bitstream to the board.")] = False,
    port: PortOption = None,
    unprotect_flash: Unprotect = False,
    yes: AmplifierOff = False,
    spare_percent: Annotated[float, typer.Option(help="Timing must close this far above the clock.")] = 0.0,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Synthesise, check the netlist, place and route."""
    terminal = Terminal(as_json)
    flashing: dict[str, Any] = {"flash": flash, "port": port, "unprotect_flash": unprotect_flash}
    job = partial(workflows.build, rig, board=board, device=device, spare_percent=spare_percent, out=out, **flashing)
    built = terminal.run_with_consent(job, yes)
    terminal.table(
        [
            (name.replace("_", " "), str(count["used"]), str(count["available"]))
            for name, count in (built.resources or {}).items()
        ],
        (built.board_title, "Used", "Available"),
    )
    terminal.warn(built.warnings)
    terminal.say(f"Timing closes at {built.fmax_mhz:.1f} MHz; the clock is {built.clock_mhz:g} MHz.")
    terminal.say(f"The core's netlist matched the integer model over {built.netlist_samples} samples.")
    terminal.say(f"The whole netlist matched the RTL at its pins over {built.whole_netlist_clocks} clocks.")
    terminal.say(f"Bitstream: {shown(built.bitstream)}, with parameters {built.parameters_id}")
    terminal.result(built)
