"""Playing a period on a Board. This is coanda's own use of its insides, and no part of the public surface."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from coanda.contract.interruptions import Postponed
from coanda.contract.progress import Progress
from coanda.contract.registers import Register, State

from ..excitation.armed_loop import ArmedLoop, require_running
from ..link.connection import Connection
from ..second_channel import require_hosts_reference
from .board_follower import BoardFollower, glide_to_rest
from .follower import LoopScale
from .largest_amplitude import check_range
from .tracking import Followed, PlayRequest, follow

if TYPE_CHECKING:
    from ..board import Board


def play_period(board: "Board", request: PlayRequest, progress: Progress) -> Followed:
    with follower_for(board, request, Postponed()) as follower:
        return follow(follower, request, board.origin(), progress)


def end_period(board: "Board") -> None:
    """Bring whatever is playing to rest."""
    glide_to_rest(board._connection, board.sample_rate_hz)


@contextmanager
def follower_for(board: "Board", request: PlayRequest, signals: Postponed) -> Iterator[BoardFollower]:
    """Its job ends early once `signals` is interrupted."""
    connection, ranges = board._connection, (board.reference_range, board.limits_v)
    block_s = (1 << connection.registers()[Register.BLOCK_BITS]) / board.sample_rate_hz
    scale = LoopScale.of(board.hardware, board.units_per_volt, board.unit, *ranges, board.carrier_hz, block_s)
    require_hosts_reference(board._description)
    _check(connection, scale, request)
    with (
        signals,
        ArmedLoop(connection, "the waveform", may_hold=True) as loop,
        board._open_stream() as stream,
    ):
        with board._shared.loading:
            connection.correcting = bool(request.options.learn or request.period(0).correction.any())
        yield BoardFollower(connection, loop, stream, signals, scale, request.options, board._description.second)


def _check(connection: Connection, scale: LoopScale, request: PlayRequest) -> None:
    """Raise for what can be refused without touching the board."""
    request.check_for(scale.rate_hz)
    registers = connection.registers()
    state = State(registers[Register.STATE])
    # A loop that is free is first asked for its reach, so that the amplitude which is advised fits that too.
    if state & (State.RUNNING | State.HOLDING | State.PLAYING) != State.RUNNING:
        period = request.period(registers[Register.REFERENCE] * scale.reference_lsb)
        check_range(scale.reference_range, scale.unit, period)
    if State.HOLDING in state:
        require_running(connection, "a repeating waveform")
