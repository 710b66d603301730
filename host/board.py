"""A board, in physical units."""

import math
import os
import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract.errors import CheckError, InputError, blaming
from coanda.contract.origin import Origin
from coanda.contract.parameter_file import AnyController, Loadable, parse_loadable, read_controller
from coanda.contract.parameters import Hardware, Parameters
from coanda.contract.progress import Postponed, Progress, never, no_progress
from coanda.contract.registers import Command, Register, State
from coanda.signals.capture import Capture, Look, block_means, joined
from coanda.signals.capture_files import Recorded, check_capture_path, write_capture
from coanda.signals.periodic.learnt import origin_of_columns
from coanda.signals.periodic.options import PlayOptions, PlayRequest, with_play_options
from coanda.signals.periodic.period import Period
from coanda.signals.periodic.played import Played
from coanda.signals.waveform import Waveform, checked_points

from .excitation.period_driver import play_period
from .excitation.playback import freeze, play_once
from .link.connection import Connection
from .link.line import closed_error
from .link.ports import Transport, default_port
from .loader import id_on, load_parameters
from .loop import Loop, join
from .status import Status, origin_of, status_of
from .stops import stop

MAX_SAMPLES_IN_MEMORY = 100_000_000
MAX_STEP_SAMPLES = 400_000
_CHUNK_S = 0.05
_TARE_S = 0.25


class Board:
    """Use it in a `with` block. Connecting and closing change nothing on the board. Threads may share it.

    `port` is a device, a pyserial URL or a Transport; without it, COANDA_PORT, or else the only board plugged in.
    Boards on one port in one program share its connection. A `guest` can also read and stop a board that another
    program holds.
    """

    def __init__(self, port: str | Transport | None = None, *, guest: bool = False) -> None:
        self._closed = False
        self._loop = join(port if isinstance(port, Transport) else Transport.to(port or default_port()), self, guest)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._loop.leave(self)

    @property
    def connection(self) -> Connection:
        """The board's registers, for coanda's own jobs. A board of any protocol can be read and stopped through it."""
        if self._closed:
            raise closed_error(self._loop.connection.port)
        return self._loop.connection

    @property
    def loop(self) -> Loop:
        """The loop behind this Board, for coanda's own jobs. Only a board of today's protocol gives it."""
        self.connection.require_todays_protocol()
        return self._loop

    @property
    def unit(self) -> str:
        return self._loop.description.unit

    @property
    def sample_rate_hz(self) -> float:
        return self.hardware.sample_rate_hz

    @property
    def hardware(self) -> Hardware:
        """The rates and the converters, which the build fixes."""
        return self._loop.description.hardware

    @property
    def limits_v(self) -> tuple[float, float]:
        """The lowest and the highest control of the loaded parameters."""
        return self._loop.description.low_volts, self._loop.description.high_volts

    @property
    def carrier_hz(self) -> float:
        """The carrier's frequency, or 0 for a drive with none."""
        return self._loop.description.carrier_hz

    @property
    def units_per_volt(self) -> float:
        """The sensor's scale."""
        return self._loop.description.units_per_volt

    @property
    def tare_v(self) -> float:
        """The sensor's voltage that counts as zero."""
        return self._loop.description.sensor_volts(self.connection.registers()[Register.TARE])

    @property
    def reference_range(self) -> tuple[float, float]:
        """The lowest and the highest reference, in `unit`: all that the sensor can show with the present tare."""
        return self.loop.reference_range

    def check_reference(self, reference: float) -> None:
        """Raise the error that `set_reference` would, and change nothing."""
        self.loop.require_hosts_reference()
        low, high = self.reference_range
        if not low <= reference <= high:
            raise InputError(
                f"The reference {reference:g} {self.unit} is out of range: the sensor shows {low:.5g} to {high:.5g} "
                f"{self.unit}. Choose a value between them."
            )

    def status(self) -> Status:
        return status_of(self._loop, self.connection.registers())

    def origin(self) -> Origin:
        """What a record that began now would be labelled with."""
        return origin_of(self._loop)

    def load(self, parameters: AnyController | Parameters, *, name: str = "The controller") -> str:
        """Load a parameter file, a stored design, or what `quantise` made, without a bump. Returns its id.

        An error begins with the file's path, or with `name` where there is no file. What this board's bitstream cannot
        do as the parameters ask is given as a Python warning.
        """
        if isinstance(parameters, Parameters):
            loadable = Loadable(parameters)
        else:
            name, text, _ = read_controller(parameters, "parameters")
            loadable = parse_loadable(text, name)
        with blaming(name):
            found = load_parameters(self.loop, loadable.parameters)
        for warning in found if loadable.design else loadable.warnings + found:  # `design` has shown a design's own
            warnings.warn(warning, stacklevel=2)
        return id_on(self.loop, loadable.parameters)

    def start(self) -> None:
        """Clear the sticky flags, and ramp the loop up to the reference. After `hold`, resume without a bump."""
        watcher = self.loop.watch("The loop")
        self.loop.check_nothing_was_lost()
        watcher.command(Command.START | Command.ACKNOWLEDGE_RESTART)
        watcher.check(self.loop.connection.wait(2))

    def hold(self) -> None:
        """Freeze the control and the controller's state until `start`. The carrier goes on, and a stop still wins."""
        watcher = self.loop.watch("The loop")
        self.loop.require_running("a hold", may_hold=True)
        self.loop.connection.command(Command.HOLD | Command.ACKNOWLEDGE_RESTART)
        watcher.check(self.loop.connection.wait(2))

    def stop(self) -> None:
        """Ramp the drive down, and return once it is silent. It ends any block of Experiments for good."""
        stop(self.connection)

    def set_reference(self, reference: float, *, ramp_s: float = 0.0, progress: Progress = no_progress) -> None:
        """Step the reference, or move it in a straight line over `ramp_s`. It may be anything the sensor can show."""
        code = self._reference_code(reference)
        if not 0 <= ramp_s < math.inf:
            raise InputError("--ramp: must be a length of time in seconds.")
        if ramp_s * self.sample_rate_hz < 1:
            return self.loop.connection.set({Register.REFERENCE: code})
        freeze(self.loop.connection)
        if self.play([0, ramp_s], [self.status().reference, reference], progress=progress).interrupted:
            raise KeyboardInterrupt

    @with_play_options
    def play(
        self,
        time_s: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        *,
        options: PlayOptions,
        learnt_feed: ArrayLike | None = None,
        progress: Progress = no_progress,
    ) -> Played:
        """Make a running loop's reference follow these points, joined by straight lines, on the board's clock.

        `capture` is a file that records all of it, with time 0 at the first point. However it ends, Ctrl-C included,
        the reference stays where it is.

        With any argument from `sine` on, the board repeats a period: those points, or a shape. The arguments are the
        flags of `coanda play`, and `learnt_feed` is that column of a saved file.
        """
        if not options.is_periodic and learnt_feed is None and time_s is not None:
            times, values = checked_points(time_s, reference)
            for extreme in (values.min(), values.max()):
                self.check_reference(extreme)
            waveform = Waveform((times - times[0]) * self.sample_rate_hz, values / self._loop.lsb, options.repeat)
            return play_once(self.loop, waveform, options.capture, progress)
        points = None if time_s is None and reference is None else Period.through(time_s, reference, learnt_feed)
        learnt_on = None if learnt_feed is None or reference is None else origin_of_columns(reference, learnt_feed)
        return play_period(self.loop, PlayRequest(options, points, learnt_on), progress)

    def tare(self) -> None:
        """Take the sensor's present mean as zero. The drive must be stopped."""
        self.loop.require_stopped("A tare")
        capture = self.capture(max(_TARE_S, 4 / self.sample_rate_hz))
        tare = self.loop.connection.registers()[Register.TARE] + round(
            float(np.nanmean(capture.measured)) / self._loop.lsb
        )
        if not 0 < tare < 0xFFF0:
            raise CheckError(
                "The sensor is at its rail, so the tare is left as it was. Check the sensor and its wiring."
            )
        self.loop.connection.set({Register.TARE: tare})
        for warning in self.loop.remember(tare=tare):
            warnings.warn(warning, stacklevel=2)

    def clear_flags(self) -> None:
        self.connection.command(Command.CLEAR_FLAGS | Command.ACKNOWLEDGE_RESTART)
        self.connection.wait(2)

    def wait_until_tracking(self, seconds: float = 1.0) -> bool:
        """Whether the loop was tracking within `seconds` of the board's own time."""
        state = self.loop.connection.wait_until(
            lambda now: now[Register.STATE] & (State.TRACKING | State.RUNNING) != State.RUNNING, self._samples(seconds)
        )[Register.STATE]
        return bool(state & State.TRACKING)

    def capture(self, seconds: float, *, rate_hz: float | None = None) -> Capture:
        """Record every sample into memory; or with `rate_hz`, that many means a second."""
        rows = self._rows(seconds, rate_hz)
        if rows > MAX_SAMPLES_IN_MEMORY:
            raise InputError(
                f"seconds: a capture in memory holds {MAX_SAMPLES_IN_MEMORY} samples at most. Use `record`."
            )
        if rate_hz is not None:
            return joined(list(self._pieces(rows, rate_hz)))
        with self.loop.stream() as stream:
            return stream.read(rows)

    def step(
        self, reference: float, seconds: float, before_s: float = 0.0, *, progress: Progress = no_progress
    ) -> Capture:
        """Set the reference, and record from `before_s` ahead of that until `seconds` after. Time is 0 at the step."""
        code, samples = self._reference_code(reference), self._samples(seconds)
        before = self._samples(before_s) if before_s else 0
        if before + samples > MAX_STEP_SAMPLES:
            raise InputError(f"seconds: a step's record holds {MAX_STEP_SAMPLES} samples at most. Use `stream`.")
        with self.loop.stream() as stream:
            self.loop.connection.wait(before, lambda _: progress("Stepping", 0.0))
            self.loop.connection.set({Register.REFERENCE: code})
            stream.align_to_event(before)
            return stream.acquire(before + samples, lambda _, done: progress("Stepping", done))

    def stream(self, seconds: float | None = None) -> Generator[Capture, None, None]:
        """Every sample, in pieces of about 50 ms, for `seconds` or without end. Commands still work meanwhile."""
        samples = math.inf if seconds is None else self._samples(seconds)
        with self.loop.stream(endless=seconds is None) as stream:
            yield from stream.pieces(samples, _CHUNK_S)

    def record(
        self,
        path: str | os.PathLike[str],
        seconds: float,
        *,
        rate_hz: float | None = None,
        progress: Progress = no_progress,
    ) -> Recorded:
        """As `capture`, to .csv, .npz or .mat in constant memory. Ctrl-C ends it early, and leaves a valid file."""
        rows = self._rows(seconds, rate_hz)
        check_capture_path(Path(path), rows)
        with Postponed() as signals:
            pieces = self._pieces(
                rows, rate_hz, lambda _, done: progress("Capturing", done), lambda: signals.interrupted
            )
            with closing(pieces):
                columns = self.loop.stream().columns
                return write_capture(Path(path), pieces, self.origin(), lambda: signals.interrupted, columns)

    def _rows(self, seconds: float, rate_hz: float | None) -> int:
        samples = self._samples(seconds)
        if rate_hz is None:
            return samples
        if not 0 < rate_hz <= self.sample_rate_hz:
            raise InputError(f"--rate: must be above 0, and at most the sample rate of {self.sample_rate_hz:g} Hz.")
        if seconds * rate_hz < 0.5:
            raise InputError(f"--rate: a row at {rate_hz:g} Hz takes {1 / rate_hz:g} s. Raise it, or --seconds.")
        return math.floor(seconds * rate_hz + 0.5)

    def _pieces(
        self, rows: int, rate_hz: float | None, look: Look | None = None, until: Callable[[], bool] = never
    ) -> Generator[Capture, None, None]:
        """Samples, or means at `rate_hz`."""
        samples = rows if rate_hz is None else math.ceil(rows * self.sample_rate_hz / rate_hz - 1e-6)
        with self.loop.stream(for_means=rate_hz not in (None, self.sample_rate_hz)) as stream:
            pieces = stream.pieces(samples, _CHUNK_S, look, until)
            yield from pieces if rate_hz is None else block_means(pieces, self.sample_rate_hz, rate_hz)

    def _samples(self, seconds: float) -> int:
        if not 0 < seconds < 1e12:
            raise InputError(f"seconds: {seconds:g} is not a length of time. Give a positive number.")
        return max(round(seconds * self.sample_rate_hz), 1)

    def _reference_code(self, reference: float) -> int:
        self.check_reference(reference)
        return round(reference / self._loop.lsb)
