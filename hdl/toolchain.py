"""Yosys, nextpnr and the packers, from their WebAssembly builds on PyPI."""

import json
import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coanda.contract.errors import CheckError, UnavailableError
from coanda.contract.parameters import Parameters
from coanda.contract.tools import run_tool

from .boards import BoardKind
from .parts import SinglePortRam
from .pinout import Pinout
from .system.top import system_sources
from .timing import check_fits
from .verilog import CORE_MODULE, use_builtin_yosys, without_reset

NETLIST = "netlist.v"
LOGS = ("top.rpt", "top.tim")
_SEEDS = range(1, 6)
_STUCK_ITERATIONS = 100_000  # with no progress, after which the router is stuck. A whole routing takes half as many.
_ROUTER_ROW = re.compile(r"Info: +(\d+) \|[ \d]+\|[ \d]+\| +(\d+)\|")  # iterations so far, and arcs left
# ABC9 maps for speed by default. The iCEBreaker has twice the speed that it needs, and few cells.
_MAP_FOR_AREA = "&scorr; &sweep; &dc2; " + "; &st; ".join(
    f"{restructure}; &if {{W}} -a; &mfs" for restructure in ("&dch -f -r", "&synch2", "&dch")
)


@dataclass(frozen=True)
class Family:
    synthesis: str  # the Yosys command
    bitstream_suffix: str
    sync_word: bytes  # near the start of every bitstream
    resources: dict[str, str]  # our name for each of nextpnr's cell types
    preparation: tuple[str, ...] = ()  # Yosys commands
    placing: str = ""  # nextpnr's options

    def script_before(self, kept_module: str) -> str:
        """What comes between reading and synthesis. `kept_module` is not flattened into its parent."""
        return "\n".join([f"setattr -mod -set keep_hierarchy 1 {kept_module}", *self.preparation])


FAMILIES = {
    "ice40": Family(
        "synth_ice40 -dsp -no-rw-check",
        ".bin",
        bytes.fromhex("7eaa997e"),
        {
            "logic_cells": "ICESTORM_LC",
            "dsp": "ICESTORM_DSP",
            "block_ram": "ICESTORM_RAM",
            "single_port_ram": "ICESTORM_SPRAM",
        },
        (f'setattr -set ram_style "huge" a:{SinglePortRam.MARK}', f'scratchpad -set abc9.script "+{_MAP_FOR_AREA}"'),
        "--no-tmdriv",  # short wires leave the router room on a chip that is nearly full
    ),
    "ecp5": Family(
        "synth_ecp5",
        ".bit",
        bytes.fromhex("ffffbdb3"),
        {"logic_cells": "TRELLIS_COMB", "flip_flops": "TRELLIS_FF", "dsp": "MULT18X18D", "block_ram": "DP16KD"},
    ),
}


@dataclass(frozen=True)
class Placement:
    fmax_mhz: float
    resources: dict[str, dict[str, int]]  # each with `used` and `available`


def yowasp(command: list[str], folder: Path, watch: Callable[[str], None] | None = None) -> None:
    run_tool([f"yowasp-{command[0]}", *command[1:]], folder, watch=watch)


class _RouterStuck(Exception):
    """On a rare placement, nextpnr rips up and routes the same few arcs for ever."""


class _RouterWatch:
    """Judges by the router's own count of its work, so that the machine's speed does not change the bitstream."""

    def __init__(self) -> None:
        self._fewest_left, self._best_at = math.inf, 0

    def __call__(self, line: str) -> None:
        if row := _ROUTER_ROW.match(line):
            done, left = map(int, row.groups())
            if left < self._fewest_left:
                self._fewest_left, self._best_at = left, done
            elif done - self._best_at >= _STUCK_ITERATIONS:
                raise _RouterStuck


def _run_nextpnr(command: list[str], folder: Path) -> None:
    command = [word for word in command if word != "--quiet"]  # a quiet nextpnr would hide the router's progress
    for seed in _SEEDS:
        with suppress(_RouterStuck):
            options = ["--seed", str(seed), "--timing-allow-fail", "--report", "report.json"]
            return yowasp([*command, *options], folder, _RouterWatch())
    raise CheckError(f"The design does not fit the FPGA: nextpnr could not route any of {len(_SEEDS)} placements.")


def place_and_route(command: list[str], family: str, folder: Path) -> Placement:
    """The placement, with its speed and its use of cells. The caller judges the timing."""
    try:
        _run_nextpnr(command, folder)
    except UnavailableError as error:
        if any(sign in str(error) for sign in ("Unable to place", "Unable to find", "Failed to expand")):
            raise CheckError(f"The design does not fit the FPGA. {error}") from None
        raise
    report = json.loads((folder / "report.json").read_text())
    # nextpnr lists a grounded clock if a DSP block has no registers; paths through it would be untimed.
    if len(report["fmax"]) != 1:
        raise CheckError(f"Timing cannot be trusted: nextpnr found the clocks {', '.join(report['fmax'])}.")
    (clock,) = report["fmax"].values()
    return Placement(
        clock["achieved"], {name: report["utilization"][cell] for name, cell in FAMILIES[family].resources.items()}
    )


class BoardBuild:
    """The steps from parameters to a bitstream, in `folder`."""

    def __init__(self, parameters: Parameters, board: BoardKind, folder: Path) -> None:
        check_fits(parameters, board.clock_hz, board.title, "`coanda design` lists the boards that it fits.")
        self._family, self._folder = board.family, folder
        use_builtin_yosys()
        platform: Any = board.platform()
        for name, text in system_sources(parameters, board.clock_hz).items():
            platform.add_file(name, without_reset(text))
        plan = platform.prepare(
            Pinout(board, parameters),
            "top",
            synth_opts=" ".join(FAMILIES[board.family].synthesis.split()[1:]),
            # The core stays a module, so that the very cells that go on the chip can be simulated alone.
            script_after_read=FAMILIES[board.family].script_before(CORE_MODULE),
            script_after_synth=f"write_verilog -noattr {NETLIST}",
            nextpnr_opts=FAMILIES[board.family].placing,
            ecppack_opts="--compress",
        )
        plan.extract(folder)
        self._synthesis, self._placement, self._packing = json.loads(plan.files["build_top.json"])["commands"]

    def synthesise(self) -> str:
        """Returns the netlist, as Verilog."""
        yowasp(self._synthesis, self._folder)
        return (self._folder / NETLIST).read_text()

    def place(self) -> Placement:
        return place_and_route(self._placement, self._family, self._folder)

    def pack(self) -> bytes:
        yowasp(self._packing, self._folder)
        return (self._folder / f"top{FAMILIES[self._family].bitstream_suffix}").read_bytes()
