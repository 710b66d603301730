"""Components as Verilog text. Simulation, export and synthesis all read the same text."""

import os
import re
from functools import lru_cache
from typing import Any

from amaranth import ClockSignal, Const, Instance
from amaranth.back import verilog
from amaranth.lib import wiring
from amaranth.lib.wiring import In

from coanda.contract.microprogram import MAX_TERMS
from coanda.contract.parameters import Parameters

from .core.datapath import Core
from .parts import Multiplier, SinglePortRam

CORE_MODULE = "coanda_core"


def use_builtin_yosys() -> None:
    """Make Amaranth use its own Yosys, since one on PATH could be any version."""
    os.environ["AMARANTH_USE_YOSYS"] = "builtin"


def to_verilog(component: Any, name: str) -> str:
    use_builtin_yosys()
    text = verilog.convert(component, name=name, emit_src=False, strip_internal_attrs=True)
    # Amaranth gives every memory initial contents, which would keep these out of the large RAMs.
    text = re.sub(rf"(\(\* {SinglePortRam.MARK} [^;]*;\n) *initial begin\n.*?  end\n", r"\1", text, flags=re.DOTALL)
    # Flattened, Yosys packs one register into two iCE40 DSP blocks and loses a multiplier.
    return re.sub(rf"^(?=module \S+\.{Multiplier.BLOCK} ?\()", "(* keep_hierarchy *)\n", text, flags=re.MULTILINE)


@lru_cache(maxsize=32)  # it takes a second, and a build or a program asks for the same core again
def core_verilog(parameters: Parameters, max_terms: int = MAX_TERMS) -> str:
    return to_verilog(Core(parameters, max_terms), CORE_MODULE)


def without_reset(text: str) -> str:
    """The Verilog with no reset, for a module that synthesis keeps whole, and so cannot see it tied low."""
    return text.replace("if (rst)", "if (1'b0)")


class VerilogModule(wiring.Component):
    """Stands for a module that is given as Verilog, so that the text checked is the text built.

    It is never reset: configuration sets every register, and a reset would cost logic.
    """

    def __init__(self, name: str, signature: wiring.Signature) -> None:
        super().__init__(signature)
        self._name = name

    def elaborate(self, platform: Any) -> Instance:
        ports = [
            ("i" if member.flow == In else "o", "__".join(path), value)
            for path, member, value in self.signature.flatten(self)
        ]
        return Instance(self._name, ("i", "clk", ClockSignal()), ("i", "rst", Const(0)), *ports)
