"""The compiled board, a slice of time at a time, and the signals for its trigger pin."""

import ctypes
import math
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from enum import IntEnum
from itertools import count

import numpy as np

from coanda.contract.converters import ADCS, DACS
from coanda.contract.formats import CODE_BITS
from coanda.contract.frames import BAUD
from coanda.contract.parameters import Parameters
from coanda.design.lti.system import Array
from coanda.hdl.system.top import system_sources

from ..rtl.verilator import compile_design, packaged
from ..surroundings import FlowDrift, SecondSignal
from ..twin import RUNAWAY_VOLTS, TwinModel
from .quick import QUICK_MODULE, quick_sources

Change = tuple[float, int]  # a time in the board's seconds, and the level from then on
PinSignal = Callable[[float], Iterable[Change]]  # gives each change once: those that come before this time
_HEADERS = ("converters.h", "interface.h", "rig.h", "twin.h", "uart.h")
# Without the two -f options, calls within a shared library cannot be inlined.
_OPTIMISED = ("-O3", "-shared", "-fno-semantic-interposition", "-fvisibility-inlines-hidden")


class SquareWave:
    """It rises at each whole period from power-on, and falls half way through. It begins at `first_s`."""

    def __init__(self, frequency_hz: float, first_s: float = 0.0) -> None:
        halves = count(2 * math.ceil(first_s * frequency_hz))
        self._changes = ((half / 2 / frequency_hz, 1 - half % 2) for half in halves)
        self._next = next(self._changes)

    def __call__(self, end_s: float) -> Iterator[Change]:
        while self._next[0] < end_s:
            yield self._next
            self._next = next(self._changes)


class Schedule(deque[Change]):
    """Changes that are added in order, such as those of another board's sync pin."""

    def __call__(self, end_s: float) -> Iterator[Change]:
        while self and self[0][0] < end_s:
            yield self.popleft()


class Sensor(IntEnum):
    """A failed input has noise, unless its converter is UNPLUGGED, or FROZEN at one code."""

    WORKING = 0
    STUCK = 1
    AT_LOW_RAIL = 2
    AT_HIGH_RAIL = 3
    UNPLUGGED = 4
    OPEN = 5
    FROZEN = 6


class Conditions(ctypes.Structure):
    """What can be done to the rig and the board from outside. `flow_gain` scales the plant.

    A `flow_place` of 0 or more is the knot of the twin's drift that the flow is to move to, and stay at.
    With `other_dac`, the DAC is not the one that the board was built for. `adc_stuck` and `dac_stuck` are masks of bits
    stuck at 1. `second` is for that channel what `sensor` is for the first.
    """

    _fields_ = (
        ("flow_gain", ctypes.c_double),
        ("flow_place", ctypes.c_double),
        *(
            (name, ctypes.c_int32)
            for name in ("sensor", "button", "hold", "trigger", "other_dac", "adc_stuck", "dac_stuck", "second")
        ),
    )


class Probes(ctypes.Structure):
    """What an oscilloscope and an eye would see, in volts."""

    _fields_ = (
        *((name, ctypes.c_double) for name in ("seconds", "deflection", "peak_drive", "drive")),
        *((name, ctypes.c_int32) for name in ("dac_code", "dac_digest", "green", "red", "sync", "sync_changes")),
    )


def twin_numbers(model: TwinModel, seed: int) -> Array:
    """The twin as numbers, in the order that twin.h reads them."""
    singles = [
        *(model.drives_per_sample, model.carrier_turns, model.signed, *model.amplitude_range),
        *(model.unforced_volts, model.noise_volts, model.leak, RUNAWAY_VOLTS, seed, model.delay_drives),
    ]
    lists = [
        *(model.taps.real, model.taps.imag, model.curve.numerator, model.curve.denominator, model.transition.ravel()),
        *(*np.reshape(model.tones, (-1, 2)).T, model.disturbance_record(seed)),
    ]
    drift, second = model.drift or FlowDrift(), model.second or SecondSignal()
    sine, pulling = (second.amplitude, second.turns), (second.pulled_sample, second.pulled_level)
    return np.concatenate(
        [
            *(singles, *map(_counted, lists)),
            *([drift.knot_samples], _counted(drift.gains), _counted(drift.delays_samples)),
            *([*sine, second.following, second.noise, *pulling, seed], _counted(second.levels)),
        ]
    )


def _counted(values: Sized) -> Array:
    return np.append(len(values), np.asarray(values))


def compile_board(parameters: Parameters, clock_hz: float, ideal: bool = False) -> ctypes.CDLL:
    verilog = system_sources(parameters, clock_hz, ideal) | packaged(__package__, "board.v")
    return compile_pins(verilog, ["-DWITH_SECOND_CHANNEL"] if parameters.second else [])


def compile_pins(
    verilog: dict[str, str], options: Sequence[str] = (), cxx_options: Sequence[str] = _OPTIMISED
) -> ctypes.CDLL:
    """The clock-by-clock board, round any module that has the ports of board.v."""
    sources = verilog | packaged(__package__, "board.cpp", *_HEADERS)
    return ctypes.CDLL(str(compile_design("virtual_board", sources, options, cxx_options)))


def compile_quick_board(parameters: Parameters, clock_hz: float, ideal: bool = False) -> ctypes.CDLL:
    """A board with the same samples as `compile_board`'s. It checks the timing of frames, but not of their bits."""
    sources = quick_sources(parameters, clock_hz, ideal) | packaged(__package__, "quick.cpp", *_HEADERS)
    return ctypes.CDLL(str(compile_design(QUICK_MODULE, sources, cxx_options=_OPTIMISED)))


class VirtualBoard:
    """`parameters` are built in, and `twin` is the rig, which need not be the one that they are for.

    `trigger` feeds that pin. After each `run`, `sync_changes` holds what the sync pin did in it.
    """

    def __init__(
        self,
        parameters: Parameters,
        twin: TwinModel,
        clock_hz: float,
        *,
        ideal: bool = False,
        seed: int = 0,
        library: ctypes.CDLL | None = None,
    ) -> None:
        self.clock_hz, hardware = clock_hz, parameters.hardware
        self._library = library = library or compile_board(parameters, clock_hz, ideal)
        library.board_new.restype = ctypes.c_void_p
        library.board_conditions.restype = ctypes.POINTER(Conditions)
        library.board_probes.restype = ctypes.POINTER(Probes)
        library.board_sync_times.restype = ctypes.POINTER(ctypes.c_double)
        library.board_violation.restype = ctypes.c_char_p
        adc_bits, dac_bits = (CODE_BITS if ideal else part.bits for part in (ADCS[hardware.adc], DACS[hardware.dac]))
        wiring = [
            *(1e9 / clock_hz, hardware.adc_span_volts / 2**adc_bits, hardware.dac_span_volts / 2**dac_bits),
            *(adc_bits, dac_bits, hardware.centred, hardware.dac == "dac121s101", clock_hz / BAUD),
        ]
        numbers = np.concatenate([wiring, twin_numbers(twin, seed)])
        self._handle = ctypes.c_void_p(library.board_new(numbers.ctypes))
        weakref.finalize(self, library.board_free, self._handle).atexit = False
        self.conditions: Conditions = library.board_conditions(self._handle).contents
        self.probes: Probes = library.board_probes(self._handle).contents
        self.trigger: PinSignal | None = None
        self.sync_changes: list[Change] = []

    def run(self, seconds: float, received: bytes = b"") -> bytes:
        """The bytes that the board sends in `seconds`, after `received` is queued for its UART."""
        first_s, clocks, done, sent = self.probes.seconds, round(seconds * self.clock_hz), 0, b""
        self.sync_changes = []
        for time_s, level in self.trigger(first_s + clocks / self.clock_hz) if self.trigger else ():
            due = min(max(round((time_s - first_s) * self.clock_hz), done), clocks)
            sent += self._run_clocks(due - done, received)
            self.conditions.trigger, done, received = level, due, b""
        return sent + self._run_clocks(clocks - done, received)

    def reset(self) -> None:
        """As when power is lost and comes back."""
        self._library.board_reset(self._handle)

    @property
    def backlog(self) -> int:
        """Bytes still waiting to reach the board."""
        return int(self._library.board_backlog(self._handle))

    @property
    def violation(self) -> str:
        """The first rule of a converter's data sheet that the board broke, if any."""
        return str(self._library.board_violation(self._handle).decode())

    def _run_clocks(self, clocks: int, received: bytes) -> bytes:
        output, level = ctypes.create_string_buffer(int(clocks / self.clock_hz * BAUD / 10) + 64), self.probes.sync
        sent = self._library.board_run(
            self._handle, ctypes.c_int64(clocks), received, ctypes.c_int64(len(received)), output
        )
        if changes := self.probes.sync_changes:
            times = self._library.board_sync_times(self._handle)[:changes]
            self.sync_changes += [(time_s, (level + number) % 2) for number, time_s in enumerate(times, 1)]
        return output.raw[:sent]
