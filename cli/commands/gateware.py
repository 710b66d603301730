"""`verify`, `prove`, `export` and `build`."""

import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from coanda.cli.terminal import ReportedFailure, Terminal
from coanda.contract.errors import CheckError, InputError, blaming
from coanda.contract.files import write_atomically
from coanda.contract.tools import run_tool

from ..options import DEFAULT_OUT, Json, Out, RigFile


def verify(rig: RigFile, out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Run the cocotb benches on this rig's own RTL."""
    from coanda import sim
    from coanda.workflows.pipeline import prepare_file

    terminal = Terminal(as_json)
    prepared = prepare_file(rig)
    terminal.warn(prepared.warnings)
    with terminal.progress() as progress:
        found = sim.verify(prepared.design, out, progress=progress)
    terminal.table(
        [
            ("Samples", f"{found.samples}, of which {found.saturated_samples} saturated"),
            ("Against the integer model", f"{found.mismatches} mismatches"),
            (
                "Against floating point",
                f"control {found.control_error_lsb:.3f} LSB, drive {found.drive_error_lsb:.2f} LSB",
            ),
            ("Latency", f"{found.latency_clocks} clocks"),
        ]
    )
    keys = ("passed", "samples", "mismatches", "control_error_lsb", "drive_error_lsb", "latency_clocks", "waveform")
    result = {key: getattr(found, key) for key in keys}
    if not found.passed:
        raise ReportedFailure(f"{found.failure} The waveform that ends there is {found.waveform}", result)
    terminal.say("Passed.")
    terminal.result(result)


def prove(rig: RigFile, out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Prove the safety properties by induction, and check that each proof can fail."""
    from coanda.hdl.boards import board_named
    from coanda.sim.proofs import prove_all
    from coanda.workflows.pipeline import prepare_file

    terminal, prepared = Terminal(as_json), prepare_file(rig)
    with terminal.progress() as progress:
        outcomes = prove_all(prepared.parameters, board_named(prepared.boards[0]).clock_hz, out, progress)
    terminal.table(
        [
            (each.claim, *("yes" if met else "NO" for met in (each.proved, each.covered, each.fault_caught)))
            for each in outcomes
        ],
        ("Property", "Proved", "Reachable", "Fault caught"),
    )
    failed = [each for each in outcomes if not each.passed]
    result = {"passed": not failed, "properties": [asdict(each) | {"passed": each.passed} for each in outcomes]}
    if failed:
        raise ReportedFailure(
            f"Not shown: {', '.join(each.name for each in failed)}. Logs and traces are in {out / 'proofs'}.", result
        )
    terminal.result(result)


def export(rig: RigFile, out: Out = DEFAULT_OUT, as_json: Json = False) -> None:
    """Write the core as plain Verilog, with a page on its ports and scaling."""
    from coanda.hdl.verilog import CORE_MODULE, core_verilog
    from coanda.reports.ports import ports_page
    from coanda.workflows.pipeline import prepare_file

    terminal = Terminal(as_json)
    parameters = prepare_file(rig).parameters
    verilog = write_atomically(out / f"{CORE_MODULE}.v", core_verilog(parameters))
    page = write_atomically(out / f"{CORE_MODULE}.md", ports_page(parameters))
    terminal.say(f"Verilog: {verilog}\nPorts:   {page}")
    terminal.result({"verilog": verilog, "ports": page})


def build(
    rig: RigFile,
    board: Annotated[str, typer.Option(metavar="icebreaker|ulx3s", help="The board.")] = "icebreaker",
    flash: Annotated[bool, typer.Option("--flash", help="Then write the bitstream to the board.")] = False,
    spare_percent: Annotated[float, typer.Option(min=0, help="Timing must close this far above the clock.")] = 0.0,
    out: Out = DEFAULT_OUT,
    as_json: Json = False,
) -> None:
    """Synthesise, check the netlist, place and route."""
    from coanda.hdl.boards import board_named
    from coanda.hdl.toolchain import FAMILIES, LOGS, BoardBuild, flash_command
    from coanda.sim.netlist import check_netlist
    from coanda.workflows.pipeline import prepare_file

    terminal, target = Terminal(as_json), board_named(board)
    parameters = prepare_file(rig).parameters
    bitstream = out / f"{board.lower()}{FAMILIES[target.family].bitstream_suffix}"
    result: dict[str, Any] = {"bitstream": None, "clock_mhz": target.clock_hz / 1e6}
    with terminal.progress() as progress, tempfile.TemporaryDirectory() as scratch:
        with blaming(rig):
            steps = BoardBuild(parameters, target, Path(scratch))
        flasher = flash_command(target) if flash else None
        _check_writable(out)
        try:
            progress("Synthesising (a tool's first run also compiles it, which takes a minute)", None)
            netlist = steps.synthesise()
            progress("Simulating the netlist against the integer model", None)
            result["netlist_samples"] = check_netlist(netlist, target.family, parameters)
            progress("Placing and routing", None)
            placement = steps.place()
            result |= {"fmax_mhz": placement.fmax_mhz, "resources": placement.resources}
            needed_mhz = result["clock_mhz"] * (1 + spare_percent / 100)
            if not placement.fmax_mhz >= needed_mhz:
                raise CheckError(
                    f"Timing is not met: {placement.fmax_mhz:.1f} MHz, and {needed_mhz:.1f} MHz is needed."
                )
        except CheckError as error:
            bitstream.unlink(missing_ok=True)  # an older one could be taken for this build's
            raise ReportedFailure(
                f"{error} There is no bitstream. The log is {bitstream.with_suffix('.log')}", result
            ) from None
        finally:
            logs = [Path(scratch) / name for name in LOGS]
            write_atomically(bitstream.with_suffix(".log"), b"".join(log.read_bytes() for log in logs if log.exists()))
        result["bitstream"] = write_atomically(bitstream, steps.pack())
        if flasher:
            progress(f"Flashing with {flasher[0]}", None)
            run_tool([*flasher, bitstream.resolve()], Path())

    terminal.table(
        [
            (name.replace("_", " "), str(count["used"]), str(count["available"]))
            for name, count in placement.resources.items()
        ],
        (target.title, "Used", "Available"),
    )
    terminal.say(f"Timing closes at {placement.fmax_mhz:.1f} MHz; the clock is {result['clock_mhz']:g} MHz.")
    terminal.say(f"The netlist matched the integer model over {result['netlist_samples']} samples.")
    terminal.say(f"Bitstream: {bitstream}")
    terminal.result(result)


def _check_writable(folder: Path) -> None:
    """Better to learn it now than after minutes of work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"--out: {folder} cannot be written ({error.strerror}). Choose another folder.") from None
