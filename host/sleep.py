"""Bringing the DAC down to code 0, where every bitstream begins, ahead of a flash."""

from coanda.contract.registers import Feature, Register, State

from .board import Board
from .stops import LONGEST_STOP_SAMPLES

_IN_USE = State.RUNNING | State.EXCITING | State.ARMED


def bring_to_rest(board: Board) -> None:
    """Stop the drive, if it is on at all."""
    state = board._any_connection.registers()[Register.STATE]
    if state & _IN_USE or not state & State.SILENT:
        board.stop()


def can_sleep(board: Board) -> bool:
    return Feature.DAC_SLEEP in board._any_connection.features


def put_to_sleep(board: Board) -> bool:
    """Whether the DAC is down. It is not if someone started the board meanwhile."""
    connection = board._any_connection
    connection.set({Register.SLEEP: 1})
    now = connection.wait_until(lambda now: now[Register.STATE] & (State.DAC_ASLEEP | _IN_USE), LONGEST_STOP_SAMPLES)
    return bool(now[Register.STATE] & State.DAC_ASLEEP)


def wake(board: Board) -> None:
    board._any_connection.set({Register.SLEEP: 0})
