"""A board, in physical units."""

import math
import os
import warnings
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from coanda.contract import bank
from coanda.contract.errors import CheckError, InputError, blaming
from coanda.contract.formats import CODES, CoreFlag
from coanda.contract.interruptions import Postponed
from coanda.contract.origin import Origin
from coanda.contract.parameter_file import Loadable, read_loadable
from coanda.contract.parameters import Hardware, Parameters
from coanda.contract.progress import Progress, no_progress
from coanda.contract.registers import PROTOCOL, Command, Fault, Register, State, TriggerState, flag_names

from .banks.loader import as_loaded, load_parameters
from .capture.files import Recorded, check_capture_path, write_capture
from .capture.means import block_means
from .capture.stream import Capture, Look, SampleStream, capture_columns, joined
from .excitation.armed_loop import ArmedLoop, require_running
from .excitation.playback import Played, Playing
from .excitation.waveform import Waveform, checked_points
from .link.clock import never
from .link.connection import Connection, Registers
from .link.line import closed_error
from .link.ports import default_port
from .link.registry import join
from .periodic.board_follower import freeze, trigger_state
from .periodic.learnt import origin_of_columns
from .periodic.of_board import play_period
from .periodic.options import PlayOptions
from .periodic.period import Period
from .periodic.tracking import Followed, PlayRequest
from .second_channel import require_hosts_reference, second_status
from .stops import LONGEST_STOP_SAMPLES, StopWatcher

MAX_SAMPLES_IN_MEMORY = 100_000_000
MAX_STEP_SAMPLES = 400_000
_CHUNK_S = 0.05
_TARE_S = 0.25


@dataclass(frozen=True)
class Status:
    """`reference` and `output` are in `unit`; `output` is a mean over about 20 ms."""

    running: bool
    tracking: bool
    reference: float
    output: float
    control_v: float
    saturated: Literal["low", "high"] | None  # now
    saturations: list[str]  # since the last start
    faults: list[str]  # likewise
    exciting: bool
    restarted: bool  # no host has commanded it since power-on
    parameters_id: str
    name: str
    unit: str
    limits_v: tuple[float, float] = (math.nan, math.nan)  # to compare with a rig file's actuator.limits_volts
    tare_v: float = math.nan  # and with its sensor.unforced_volts
    features: list[str] = field(default_factory=list)  # what its bitstream can do
    holding: bool = False  # by a command or by the pin
    playing: bool = False
    repeating: bool = False  # a period, by itself or at a trigger's edges
    trigger: Literal["following", "waiting"] | None = None  # None unless a period is set to start at edges
    trigger_flags: list[str] = field(default_factory=list)  # `fast` and `bounce`, since that period was sent
    second_channel: float | None = None  # its latest sample, if the bitstream has that channel
    second_channel_unit: str | None = None
    schedule: Literal["following", "fallback"] | None = None  # None unless the loaded controller is scheduled
    reference_source: Literal["host", "analogue"] = "host"
    protocol: int = PROTOCOL  # a board with another can only be read, stopped and flashed


class Board:
    """Use it in a `with` block. Connecting and closing change nothing on the board. Threads may share it.

    `port` is a device or a pyserial URL; without it, COANDA_PORT, or else the only board plugged in. Boards on one
    port in one program share its connection. A `guest` can also read and stop a board that another program holds.
    """

    def __init__(self, port: str | None = None, *, guest: bool = False) -> None:
        self._closed = False
        self._shared = join(port or default_port(), self, guest)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._shared.leave(self)

    @property
    def unit(self) -> str:
        return self._description.unit

    @property
    def sample_rate_hz(self) -> float:
        return self.hardware.sample_rate_hz

    @property
    def hardware(self) -> Hardware:
        """The rates and the converters, which the build fixes."""
        return self._description.hardware

    @property
    def limits_v(self) -> tuple[float, float]:
        """The lowest and the highest control of the loaded parameters."""
        return self._description.low_volts, self._description.high_volts

    @property
    def carrier_hz(self) -> float:
        """The carrier's frequency, or 0 for a drive with none."""
        return self._description.carrier_hz

    @property
    def units_per_volt(self) -> float:
        """The sensor's scale."""
        return self._description.units_per_volt

    @property
    def tare_v(self) -> float:
        """The sensor's voltage that counts as zero."""
        return self._description.sensor_volts(self._any_connection.registers()[Register.TARE])

    @property
    def reference_range(self) -> tuple[float, float]:
        """The lowest and the highest reference, in `unit`: all that the sensor can show with the present tare."""
        tare = self._connection.registers()[Register.TARE]
        return -tare * self._lsb, (CODES - 1 - tare) * self._lsb

    def check_reference(self, reference: float) -> None:
        """Raise the error that `set_reference` would, and change nothing."""
        require_hosts_reference(self._description)
        low, high = self.reference_range
        if not low <= reference <= high:
            raise InputError(
                f"The reference {reference:g} {self.unit} is out of range: the sensor shows {low:.5g} to {high:.5g} "
                f"{self.unit}. Choose a value between them."
            )

    def status(self) -> Status:
        return self._status_from(self._any_connection.registers())

    def origin(self) -> Origin:
        """What a record that began now would be labelled with."""
        now = self.status()
        return Origin(
            parameters_id=now.parameters_id, name=now.name, unit=now.unit, tare_v=now.tare_v, reference=now.reference
        )

    def _status_from(self, registers: Registers) -> Status:
        state = State(registers[Register.STATE])
        if State.RESTARTED in state:  # it is back on its built-in parameters
            self._shared.read_bank()
        trigger = trigger_state(self._any_connection, registers)
        edges: Literal["following", "waiting"] = "waiting" if TriggerState.WAITING in trigger else "following"
        second, second_faults = second_status(self._any_connection, self._description)
        return Status(
            running=State.RUNNING in state,
            tracking=State.TRACKING in state,
            reference=registers[Register.REFERENCE] * self._lsb,
            output=(registers[Register.MEAN_CODE] - registers[Register.TARE]) * self._lsb,
            control_v=registers[Register.CONTROL] * self.hardware.control_count_volts,
            saturated="high" if State.RAIL_HIGH in state else "low" if State.RAIL_LOW in state else None,
            saturations=flag_names(CoreFlag(registers[Register.SATURATIONS])),
            faults=flag_names(Fault(registers[Register.FAULTS])) + second_faults,
            exciting=State.EXCITING in state,
            restarted=State.RESTARTED in state,
            parameters_id=self._shared.parameters_id,
            name=self._description.name,
            unit=self.unit,
            limits_v=self.limits_v,
            tare_v=self._description.sensor_volts(registers[Register.TARE]),
            features=flag_names(self._any_connection.features),
            protocol=self._any_connection.protocol,
            holding=State.HOLDING in state,
            playing=State.PLAYING in state,
            repeating=State.REPEATING in state,
            trigger=edges if State.REPEATING | State.TRIGGERED in state else None,
            trigger_flags=flag_names(trigger & ~TriggerState.WAITING),
            **second,
        )

    def load(self, parameters: str | os.PathLike[str] | Parameters, *, name: str = "The controller") -> str:
        """Load a parameter file, a stored design, or what `quantise` made, without a bump. Returns its id.

        An error begins with the file's path, or with `name` where there is no file. What this board's bitstream cannot
        do as the parameters ask is given as a Python warning.
        """
        loadable = Loadable(parameters) if isinstance(parameters, Parameters) else read_loadable(parameters)
        with blaming(name if isinstance(parameters, Parameters) else Path(parameters)):
            found = self._load(loadable.parameters)
        for warning in found if loadable.design else loadable.warnings + found:  # `design` has shown a design's own
            warnings.warn(warning, stacklevel=2)
        return bank.parameters_id(as_loaded(loadable.parameters, self._connection.features))

    def start(self) -> None:
        """Clear the sticky flags, and ramp the loop up to the reference. After `hold`, resume without a bump."""
        watcher = self._watch_loop("The loop")
        self._shared.check_nothing_was_lost()
        watcher.command(Command.START | Command.ACKNOWLEDGE_RESTART)
        watcher.check(self._connection.wait(2))

    def hold(self) -> None:
        """Freeze the control and the controller's state until `start`. The carrier goes on, and a stop still wins."""
        watcher = self._watch_loop("The loop")
        require_running(self._connection, "a hold", may_hold=True)
        self._connection.command(Command.HOLD | Command.ACKNOWLEDGE_RESTART)
        watcher.check(self._connection.wait(2))

    def stop(self) -> None:
        """Ramp the drive down, and return once it is silent. It ends any block of Experiments for good."""
        self._any_connection.command(Command.STOP | Command.ACKNOWLEDGE_RESTART)
        self._any_connection.wait_until(
            lambda now: now[Register.STATE] & (State.SILENT | State.RUNNING), LONGEST_STOP_SAMPLES
        )

    def set_reference(self, reference: float, *, ramp_s: float = 0.0, progress: Progress = no_progress) -> None:
        """Step the reference, or move it in a straight line over `ramp_s`. It may be anything the sensor can show."""
        code = self._reference_code(reference)
        if not 0 <= ramp_s < math.inf:
            raise InputError("--ramp: must be a length of time in seconds.")
        if ramp_s * self.sample_rate_hz < 1:
            return self._connection.set({Register.REFERENCE: code})
        freeze(self._connection)
        if self.play([0, ramp_s], [self.status().reference, reference], progress=progress).interrupted:
            raise KeyboardInterrupt

    def play(
        self,
        time_s: ArrayLike | None = None,
        reference: ArrayLike | None = None,
        *,
        repeat: int = 1,
        capture: str | os.PathLike[str] | None = None,
        sine: float | None = None,
        triangle: float | None = None,
        pulse: float | None = None,
        duty: float | None = None,
        amplitude: float | None = None,
        offset: float | None = None,
        seconds: float | None = None,
        forever: bool = False,
        learn: int = 0,
        save: str | os.PathLike[str] | None = None,
        trigger: str | None = None,
        delay: float = 0.0,
        learnt_feed: ArrayLike | None = None,
        progress: Progress = no_progress,
    ) -> Played | Followed:
        """Make a running loop's reference follow these points, joined by straight lines, on the board's clock.

        `capture` is a file that records all of it, with time 0 at the first point. However it ends, Ctrl-C included,
        the reference stays where it is. It returns a `Played`.

        With any argument from `sine` on, the board repeats a period: those points, or a shape. The arguments are the
        flags of `coanda play`, and `learnt_feed` is that column of a saved file. It then returns a `Followed`.
        """
        options, record = PlayOptions.among(locals()), None if capture is None else Path(capture)
        if not options.given and learnt_feed is None and time_s is not None:
            return self._play_once(time_s, reference, repeat, record, progress)
        points = None if time_s is None and reference is None else Period.through(time_s, reference, learnt_feed)
        learnt_on = None if learnt_feed is None or reference is None else origin_of_columns(reference, learnt_feed)
        return play_period(self, PlayRequest(options, points, repeat, record, learnt_on), progress)

    def tare(self) -> None:
        """Take the sensor's present mean as zero. The drive must be stopped."""
        self._require_stopped("tare")
        capture = self.capture(max(_TARE_S, 4 / self.sample_rate_hz))
        tare = self._connection.registers()[Register.TARE] + round(float(np.nanmean(capture.measured)) / self._lsb)
        if not 0 < tare < 0xFFF0:
            raise CheckError(
                "The sensor is at its rail, so the tare is left as it was. Check the sensor and its wiring."
            )
        self._connection.set({Register.TARE: tare})
        for warning in self._shared.remember(tare=tare):
            warnings.warn(warning, stacklevel=2)

    def clear_flags(self) -> None:
        self._any_connection.command(Command.CLEAR_FLAGS | Command.ACKNOWLEDGE_RESTART)
        self._any_connection.wait(2)

    def wait_until_tracking(self, seconds: float = 1.0) -> bool:
        """Whether the loop was tracking within `seconds` of the board's own time."""
        state = self._connection.wait_until(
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
        with self._open_stream() as stream:
            return stream.read(rows)

    def step(
        self, reference: float, seconds: float, before_s: float = 0.0, *, progress: Progress = no_progress
    ) -> Capture:
        """Set the reference, and record from `before_s` ahead of that until `seconds` after. Time is 0 at the step."""
        code, samples = self._reference_code(reference), self._samples(seconds)
        before = self._samples(before_s) if before_s else 0
        if before + samples > MAX_STEP_SAMPLES:
            raise InputError(f"seconds: a step's record holds {MAX_STEP_SAMPLES} samples at most. Use `stream`.")
        with self._open_stream() as stream:
            self._connection.wait(before, lambda _: progress("Stepping", 0.0))
            self._connection.set({Register.REFERENCE: code})
            stream.align_to_event(before)
            return stream.acquire(before + samples, lambda _, done: progress("Stepping", done))

    def stream(self, seconds: float | None = None) -> Generator[Capture, None, None]:
        """Every sample, in pieces of about 50 ms, for `seconds` or without end. Commands still work meanwhile."""
        samples = math.inf if seconds is None else self._samples(seconds)
        with self._open_stream(endless=seconds is None) as stream:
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
                columns = capture_columns(self._connection)
                return write_capture(Path(path), pieces, self.origin(), lambda: signals.interrupted, columns)

    @property
    def _connection(self) -> Connection:
        self._any_connection.require_todays_protocol()
        return self._any_connection

    @property
    def _any_connection(self) -> Connection:
        """For reading, stopping and flashing, which a board of any protocol allows."""
        if self._closed:
            raise closed_error(self._shared.connection.port)
        return self._shared.connection

    @property
    def _description(self) -> bank.Description:
        return self._shared.description

    @property
    def _lsb(self) -> float:
        return self.hardware.adc_lsb_volts * self.units_per_volt

    def _load(self, parameters: Parameters) -> list[str]:
        self._any_connection.require_todays_protocol()
        return load_parameters(self._shared, parameters)

    def _play_once(
        self, time_s: ArrayLike, reference: ArrayLike | None, repeat: int, capture: Path | None, progress: Progress
    ) -> Played:
        times, values = checked_points(time_s, reference)
        for extreme in (values.min(), values.max()):
            self.check_reference(extreme)
        waveform = Waveform((times - times[0]) * self.sample_rate_hz, values / self._lsb, repeat)
        if capture is not None:
            check_capture_path(capture, waveform.samples + 1)
        with Postponed() as signals, ArmedLoop(self._connection, "the waveform", may_hold=True) as loop:
            freeze(self._connection)  # the queue may hold a learnt period's plain demand
            playing, lost = Playing(self._connection, loop, waveform, self.sample_rate_hz, progress, signals), None
            if capture is None:
                playing.begin()
            else:
                origin = replace(self.origin(), reference=waveform.first_code * self._lsb)
                with self._open_stream() as stream:
                    lost = write_capture(
                        capture, playing.recorded(stream), origin, columns=capture_columns(self._connection)
                    ).lost
            playing.finish()
        seconds = playing.samples_done / self.sample_rate_hz
        return Played(seconds, self.status().reference, playing.samples_done < waveform.samples, lost)

    def _watch_loop(self, job: str) -> StopWatcher:
        return StopWatcher(self._connection, job, lambda registers: registers[Register.STATE] & State.RUNNING)

    def _open_stream(self, for_means: bool = False, endless: bool = False) -> SampleStream:
        """A record keeps the unit and the scale that it began with. Only an endless stream follows a load."""
        first = self._description
        return SampleStream(self._connection, lambda: self._description if endless else first, for_means)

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
        with self._open_stream(for_means=rate_hz not in (None, self.sample_rate_hz)) as stream:
            pieces = stream.pieces(samples, _CHUNK_S, look, until)
            yield from pieces if rate_hz is None else block_means(pieces, self.sample_rate_hz, rate_hz)

    def _samples(self, seconds: float) -> int:
        if not 0 < seconds < 1e12:
            raise InputError(f"seconds: {seconds:g} is not a length of time. Give a positive number.")
        return max(round(seconds * self.sample_rate_hz), 1)

    def _reference_code(self, reference: float) -> int:
        self.check_reference(reference)
        return round(reference / self._lsb)

    def _require_stopped(self, action: str) -> None:
        if self._connection.registers()[Register.STATE] & (State.RUNNING | State.EXCITING):
            raise InputError(f"The board is driving the rig, and is left running. Run `coanda stop`, then {action}.")
        self._connection.wait_until(lambda now: now[Register.STATE] & State.SILENT, LONGEST_STOP_SAMPLES)
