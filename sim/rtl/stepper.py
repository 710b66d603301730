"""The core's Verilog or netlist, run one sample at a time through stepper.v."""

import ctypes
import os
import re
import struct
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

from coanda.contract.bank import bank_image, pack_words
from coanda.contract.formats import Inputs, Outputs
from coanda.contract.parameters import Parameters
from coanda.hdl.verilog import core_verilog

from .verilator import compile_design, packaged


class Timing(NamedTuple):
    latency_clocks: int
    busy_clocks: int
    drives: int


class Requests:
    """Packs stepper.v's request: the inputs; then load, address and data; then the `go` bit."""

    def __init__(self) -> None:
        self._go = 0

    def sample(self, inputs: Inputs) -> bytes:
        return self._pack(*inputs, 0, 0, 0)

    def load(self, parameters: Parameters) -> Iterator[bytes]:
        for address, word in enumerate(bank_image(parameters)):
            yield self._pack(*Inputs(0, 0), 1, address, word)

    def _pack(self, *words: int) -> bytes:
        self._go ^= 1
        return pack_words([*words, self._go])


def response_bytes(drives: int) -> int:
    return 4 * (6 + drives)


def unpack_response(raw: bytes) -> tuple[Outputs, Timing]:
    words = struct.unpack(f"<{len(raw) // 4}i", raw)
    following, rail = divmod(words[1], 4)
    return Outputs(words[0], words[6:], rail, words[2], bool(following)), Timing(*words[3:6])


def stepper_sources(core: Mapping[str, str]) -> dict[str, str]:
    has_meter = any(re.search(r"input \[15:0\] second_code;", text) for text in core.values())
    return {**core, "stepper.v": "`define WITH_METER\n" * has_meter + packaged(__package__, "stepper.v")["stepper.v"]}


def compile_stepper(core: Mapping[str, str], drives: int, options: Sequence[str] = (), optimise: str = "-O1") -> Path:
    sources = stepper_sources(core) | packaged(__package__, "stepper.cpp")
    cxx_options = (optimise, "-shared", f"-DVM_TRACE={int('--trace' in options)}")
    return compile_design("stepper", sources, (f"-GDRIVES={drives}", *options), cxx_options)


class CompiledCore:
    """An engine that calls the compiled model directly, which is much faster than going through cocotb."""

    def __init__(self, library: Path, drives: int) -> None:
        self._library = ctypes.CDLL(str(library))
        self._library.stepper_new.restype = ctypes.c_void_p
        self._handle = ctypes.c_void_p(self._library.stepper_new())
        weakref.finalize(self, self._library.stepper_free, self._handle)
        self._response = ctypes.create_string_buffer(response_bytes(drives))
        self._requests = Requests()

    @classmethod
    def of(cls, parameters: Parameters, options: Sequence[str] = ()) -> Self:
        drives = parameters.hardware.drives_per_sample
        return cls(compile_stepper({"core.v": core_verilog(parameters)}, drives, options), drives)

    def step(self, inputs: Inputs) -> Outputs:
        return self.timed_step(inputs)[0]

    def timed_step(self, inputs: Inputs) -> tuple[Outputs, Timing]:
        self._library.stepper_exchange(self._handle, self._requests.sample(inputs), self._response)
        return unpack_response(self._response.raw)

    def load(self, parameters: Parameters) -> None:
        for request in self._requests.load(parameters):
            self._library.stepper_exchange(self._handle, request, self._response)

    @contextmanager
    def tracing(self, path: Path) -> Iterator[None]:
        """Write waveforms. The model must have been compiled with --trace."""
        self._library.stepper_trace(self._handle, os.fsencode(path))
        try:
            yield
        finally:
            self._library.stepper_trace(self._handle, None)
