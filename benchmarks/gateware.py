"""Size and speed of the core alone, of each board, and of the baseline."""

import json
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from amaranth import Cat, Module, Signal
from amaranth.lib import wiring
from amaranth.lib.wiring import In, Out
from baseline import ParallelLqg
from common import EXAMPLES, Row, command, example

from coanda.design.controller.lqg import Lqg
from coanda.hdl.boards import board_named, board_names
from coanda.hdl.core.datapath import LATENCY, core_signature
from coanda.hdl.timing import highest_sample_rate_hz
from coanda.hdl.toolchain import FAMILIES, Family, place_and_route, yowasp
from coanda.hdl.verilog import CORE_MODULE, VerilogModule, core_verilog, to_verilog

_DEVICES = {"ice40": ("UP5K", "--up5k", "--package", "sg48"), "ecp5": ("ECP5", "--12k", "--package", "CABGA381")}


class OnThreePins(wiring.Component):
    """The core has more ports than a package has pins, so for timing they hang on shift registers."""

    serial_in: In(1)
    load: In(1)
    serial_out: Out(1)

    def __init__(self, core_ports: wiring.Signature) -> None:
        super().__init__()
        self._core_ports = core_ports

    def elaborate(self, platform: Any) -> Module:
        m = Module()
        m.submodules.core = core = VerilogModule(CORE_MODULE, self._core_ports)
        inputs, outputs = (
            Cat(value for _, member, value in core.signature.flatten(core) if member.flow == flow) for flow in (In, Out)
        )
        held = Signal(len(outputs))
        m.d.sync += [inputs.eq(Cat(self.serial_in, inputs)), held.eq(held[1:])]
        with m.If(self.load):
            m.d.sync += held.eq(outputs)
        m.d.comb += self.serial_out.eq(held[0])
        return m


def _synthesise(folder: Path, sources: dict[str, str], top: str, family: Family, counted: str) -> Counter[str]:
    """The cells of the module `counted`, and of those below it."""
    for name, text in sources.items():
        (folder / name).write_text(text)
    script = [f"read_verilog {' '.join(sources)}", family.script_before(counted)]
    (folder / "top.ys").write_text("\n".join([*script, f"{family.synthesis} -top {top} -json top.json"]))
    yowasp(["yosys", "-q", "top.ys"], folder)
    modules = json.loads((folder / "top.json").read_text())["modules"]
    return Counter(
        cell["type"]
        for name, module in modules.items()
        if name.startswith(counted)
        for cell in module["cells"].values()
    )


def run() -> list[Row]:
    prepared, rows = example(), []
    parameters, clocks = prepared.parameters, prepared.parameters.clocks_per_sample
    sources = {
        "core.v": core_verilog(parameters),
        "pins.v": to_verilog(OnThreePins(core_signature(parameters)), "pins"),
    }
    with tempfile.TemporaryDirectory() as scratch:
        folder, dsps = Path(scratch), {}
        for family, (device, *options) in _DEVICES.items():
            cells = _synthesise(folder, sources, "pins", FAMILIES[family], CORE_MODULE)
            fmax_mhz = place_and_route([f"nextpnr-{family}", *options, "--json", "top.json"], family, folder).fmax_mhz
            luts, dsps[family] = (
                cells["SB_LUT4"] + cells["LUT4"] + 2 * cells["CCU2C"],
                cells["SB_MAC16"] + cells["MULT18X18D"],
            )
            small, rate_mhz = family == "ice40", fmax_mhz / clocks
            rows += [
                Row(f"Core alone, {device}: LUT4", str(luts), "at most 1500" * small, luts <= 1500 or not small),
                Row(f"Core alone, {device}: DSP blocks", str(dsps[family]), "at most 6" * small, dsps[family] <= 6),
                Row(f"Core alone, {device}: block RAMs", str(cells["SB_RAM40_4K"] + cells["DP16KD"])),
                Row(f"Core alone, {device}: top clock", f"{fmax_mhz:.1f} MHz"),
                Row(
                    f"Core alone, {device}: highest sample rate",
                    f"{1e3 * rate_mhz:.0f} kHz",
                    "at least 1000 kHz" * (not small),
                    small or rate_mhz >= 1,
                ),
            ]

        assert isinstance(prepared.design.controller, Lqg)
        baseline = ParallelLqg(prepared.design.controller, prepared.design.curve.control_limits)
        cells = _synthesise(
            folder,
            {"baseline.v": to_verilog(baseline, "baseline")},
            "baseline",
            FAMILIES["ice40"],
            "baseline",
        )
        share = dsps["ice40"] / min(cells["SB_MAC16"], baseline.multipliers)
        rows += [
            Row(
                "Baseline, UP5K: multipliers; DSP blocks; LUT4",
                f"{baseline.multipliers}; {cells['SB_MAC16']}; {cells['SB_LUT4']}",
            ),
            Row("Core's DSP blocks over the baseline's multipliers", f"{share:.2f}", "at most 0.25", share <= 0.25),
            Row("Latency, sample to drive", f"{LATENCY} clocks", "at most 24", LATENCY <= 24),
            Row("Clocks a sample: paper; robust", f"{clocks}; {example('robust').parameters.clocks_per_sample}"),
        ]

        for name in board_names():
            board, built = (
                board_named(name),
                json.loads(command("build", EXAMPLES / "paper.toml", "--board", name, "--out", folder).output),
            )
            counts = {kind: f"{count['used']} of {count['available']}" for kind, count in built["resources"].items()}
            used = built["resources"]["logic_cells"]["used"] / built["resources"]["logic_cells"]["available"]
            spare = built["fmax_mhz"] / built["clock_mhz"] - 1
            rows += [
                Row(
                    f"{board.title}: logic cells", f"{counts['logic_cells']} ({used:.0%})", "at most 95 %", used <= 0.95
                ),
                Row(f"{board.title}: DSP blocks; block RAMs", f"{counts['dsp']}; {counts['block_ram']}"),
                Row(
                    f"{board.title}: top clock",
                    f"{built['fmax_mhz']:.1f} MHz",
                    f"at least {1.2 * built['clock_mhz']:g} MHz",
                    spare >= 0.2,
                ),
                Row(
                    f"{board.title}: highest sample rate",
                    f"{highest_sample_rate_hz(parameters, board.clock_hz) / 1e3:.0f} kHz",
                ),
            ]
    return rows
