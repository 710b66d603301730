"""Samples from the board, in order and in constant memory, with every loss marked."""

import math
import threading
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from coanda.contract.bank import Description
from coanda.contract.errors import UnavailableError
from coanda.contract.formats import CODES, NEAR_RAIL, RAIL_BAND
from coanda.contract.frames import GROUP_SAMPLES, WITH_SECOND, Frame
from coanda.contract.progress import never
from coanda.contract.registers import Command, Feature, Register, State
from coanda.signals.capture import Capture, Look, TwoChannelCapture, joined

from .link.connection import Connection

_QUEUE_FRAMES = 8192  # 9 s at 50 kHz; a reader that falls further behind loses samples
_STALL_S = 0.3
_LOOK_S = 0.02  # longer than a request takes over USB, so that reading keeps up
_COUNT_RANGE = 1 << 32


def samples_between(earlier: int, later: int) -> int:
    """The board's count wraps, so this is right for counts less than half its range apart."""
    return (later - earlier + _COUNT_RANGE // 2) % _COUNT_RANGE - _COUNT_RANGE // 2


class SampleStream:
    """Several may be open on one connection. The board streams while any is.

    If all of them are `for_means`, a fast board sends means of a few samples each, and each mean stands for them all.
    """

    _switching = threading.Lock()

    def __init__(self, connection: Connection, description: Callable[[], Description], for_means: bool = False) -> None:
        self._connection, self._description, self._for_means = connection, description, for_means
        self._frames = deque[Frame]()
        self._origin = self._position = 0
        self._next_to_arrive: int | None = None  # the number of that sample
        self._kind = TwoChannelCapture if Feature.SECOND_CHANNEL in connection.features else Capture
        self.columns = [field.name for field in fields(self._kind)]
        self.clipped = 0  # samples so far at the ADC's rails

    def __enter__(self) -> Self:
        try:
            with self._switching:
                self._connection.listeners += (self._receive,)
                self._connection.whole_streams += not self._for_means
                self._switch_on(Command.ACKNOWLEDGE_RESTART)
            self.align(self._connection.registers()[Register.SAMPLE_COUNT])
        except BaseException as error:
            self.__exit__(type(error), error)
            raise
        return self

    def __exit__(self, kind: object, error: object, *_: object) -> None:
        with self._switching:
            others = tuple(listener for listener in self._connection.listeners if listener != self._receive)
            self._connection.listeners = others
            self._connection.whole_streams -= not self._for_means
            if not self._connection.whole_streams and not isinstance(error, UnavailableError):
                with suppress(UnavailableError):  # the board's watchdog will do it
                    self._switch_on() if others else self._connection.command(Command.CAPTURE_OFF)

    def align(self, origin: int, before: int = 0) -> None:
        """Make the board's sample `origin` time zero, and read on from `before` samples ahead of it."""
        self._origin, self._position = origin, -before

    def time_of(self, sample: int) -> float:
        """The time in this stream's captures of one of the board's recent samples."""
        ahead = samples_between(self._origin + self._position, sample)
        return (self._position + ahead) / self._description().hardware.sample_rate_hz

    def align_to_event(self, before: int = 0) -> None:
        """Align to the reference or the excitation that was just sent."""
        self.align(self._connection.wait(2)[Register.EVENT_SAMPLE], before)

    def acquire(self, samples: int, look: Look) -> Capture:
        """The next `samples`. `look` sees each piece of them as it arrives, and may raise."""
        return joined(list(self.pieces(samples, _LOOK_S, look)))

    def pieces(
        self, samples: float, seconds: float, look: Look | None = None, until: Callable[[], bool] = never
    ) -> Generator[Capture, None, None]:
        """The next `samples`, about `seconds` at a time. Once `until` holds, only those that have already arrived."""
        piece, done, ending = math.ceil(seconds * self._description().hardware.sample_rate_hz), 0, False
        wanted = samples
        while done < samples:
            if not ending and until():
                samples, ending = min(samples, done + self._arrived), True
            elif self._await_frame():
                behind = self._arrived if look else 0  # a look may wait for the board for longer than a piece lasts
                yield (part := self.read(int(min(samples - done, max(piece, behind)))))
                done += len(part.time_s)
                if look:
                    look(part, done / wanted)

    def read(self, samples: int) -> Capture:
        description = self._description()
        hardware = description.hardware
        codes, control, second = (np.full(samples, np.nan) for _ in range(3))
        wanted = self._origin + self._position
        end = 0
        while end < samples:
            while not self._await_frame():
                pass
            frame = self._frames[0]
            words = _rows(frame).repeat(1 << _mean_bits(frame), axis=0)
            start = end + samples_between(wanted + end, _first_number(frame))
            first, last = max(start, 0), min(start + len(words), samples)
            if first < last:
                part = words[first - start : last - start]
                self.clipped += _clipped(part[:, 0], tare=frame.address)
                codes[first:last] = part[:, 0].astype(float) - frame.address
                control[first:last] = part[:, 1].view("<i2" if hardware.centred else "<u2")
                second[first:last] = part[:, -1] if frame.sequence & WITH_SECOND else np.nan
            end = max(end, last)
            if start + len(words) <= samples:
                self._frames.popleft()
        time = (self._position + np.arange(samples)) / hardware.sample_rate_hz
        self._position += samples
        columns = time, codes * hardware.adc_lsb_volts * description.units_per_volt, control * hardware.dac_lsb_volts
        if self._kind is Capture:
            return Capture(*columns)
        scale = description.second_scale
        return TwoChannelCapture(*columns, scale.lowest + second * scale.per_lsb)

    @property
    def _arrived(self) -> int:
        """How many samples can be read without waiting."""
        newest = self._next_to_arrive
        return 0 if newest is None else samples_between(self._origin + self._position, newest)

    def _switch_on(self, also: int = 0) -> None:
        self._connection.command(Command.CAPTURE_ON | (0 if self._connection.whole_streams else Command.MEANS) | also)

    def _receive(self, frame: Frame) -> None:
        wanted = len(frame.payload) > 4 and (self._for_means or not _mean_bits(frame))
        if wanted and len(self._frames) < _QUEUE_FRAMES:
            self._frames.append(frame)
            self._next_to_arrive = _first_number(frame) + (len(_rows(frame)) << _mean_bits(frame))

    def _await_frame(self) -> bool:
        """Whether there is a frame at hand, after a short wait for one."""
        if self._frames or self._connection.clock.wait(_STALL_S, lambda: bool(self._frames)):
            return True
        state = self._connection.registers()[Register.STATE]
        if state & State.RESTARTED:
            raise UnavailableError("The board restarted during the capture, and is stopped. Check its power.")
        if not state & State.CAPTURING:  # we were away so long that its watchdog gave up
            self._switch_on()
        return False


def _clipped(codes: NDArray[np.uint16], tare: int) -> int:
    """How many are in a rail's band. Where the sensor rests near a rail, only the ADC's last step there counts."""
    lowest = 1 if tare < NEAR_RAIL else RAIL_BAND
    highest = 0xFFF0 if tare >= CODES - NEAR_RAIL else CODES - RAIL_BAND
    return int(((codes < lowest) | (codes >= highest)).sum())


def _mean_bits(frame: Frame) -> int:
    return frame.sequence & ~WITH_SECOND


def _rows(frame: Frame) -> NDArray[np.uint16]:
    """A row for each sample: its code, its control, and the second channel's latest code if the frame has that."""
    words = np.frombuffer(frame.payload, "<u2", offset=4).reshape(-1, 2)
    if not frame.sequence & WITH_SECOND:
        return words
    samples = words[np.arange(len(words)) % (GROUP_SAMPLES + 1) > 0]
    return np.column_stack([samples, words[:: GROUP_SAMPLES + 1, 0].repeat(GROUP_SAMPLES)[: len(samples)]])


def _first_number(frame: Frame) -> int:
    return int.from_bytes(frame.payload[:4], "little")
