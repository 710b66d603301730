"""Components as Verilog text. Simulation, export and synthesis all read the same text."""

import os
from typing import Any

from amaranth.back import verilog

from coanda.contract.parameters import Parameters
from coanda.contract.schedule import MAX_TERMS

from .core.datapath import Core

CORE_MODULE = "coanda_core"


def to_verilog(component: Any, name: str) -> str:
    # A Yosys found on PATH could be any version.
    os.environ["AMARANTH_USE_YOSYS"] = "builtin"
    return verilog.convert(component, name=name, emit_src=False, strip_internal_attrs=True)


def core_verilog(parameters: Parameters, max_terms: int = MAX_TERMS) -> str:
    return to_verilog(Core(parameters, max_terms), CORE_MODULE)
