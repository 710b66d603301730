"""The latch in the gateware, frame by frame."""

import pytest

from coanda.contract.registers import Command, Feature, Register, State
from coanda.sim.virtual.board import Sensor
from virtual import Wire

pytestmark = pytest.mark.slow

DRIVING = State.RUNNING | State.EXCITING


def excite(wire):
    wire.write(Register.LEVEL, 10_000, 0, 0, 0, 1_000_000, wire.keyed(Command.EXCITE | Command.OPEN_LOOP))


def for_a_while(wire, condition, value, seconds=0.012):
    setattr(wire.board.conditions, condition, value)
    wire.board.run(seconds)
    setattr(wire.board.conditions, condition, 0)
    wire.board.run(0.012)


STOPS = {
    "command": lambda wire: wire.write(Register.COMMAND, Command.STOP),
    "button": lambda wire: for_a_while(wire, "button", 1),
    "fault": lambda wire: for_a_while(wire, "sensor", Sensor.UNPLUGGED),
    "watchdog": lambda wire: wire.board.run(0.51),
}


@pytest.mark.parametrize("source", STOPS)
def test_no_frame_from_before_a_stop_drives_after_it(source):
    wire = Wire()
    assert wire.read(Register.FEATURES) & Feature.STOP_LATCH
    excite(wire)
    assert not wire.read(Register.STATE) & DRIVING  # nor one from before power-on
    stale = [wire.keyed(command) for command in (Command.ARM, Command.START, Command.KEEP_EXCITING)]
    wire.write(Register.COMMAND, stale[0])
    excite(wire)
    wire.board.run(0.01)
    assert wire.board.probes.peak_drive > 0.1

    STOPS[source](wire)
    wire.board.run(0.025)
    wire.board.probes.peak_drive = 0
    for command in stale:
        wire.write(Register.COMMAND, command)
        excite(wire)
    assert (wire.read(Register.STOPS), wire.read(Register.STATE) & DRIVING, wire.board.probes.peak_drive) == (1, 0, 0)

    wire.write(Register.COMMAND, wire.keyed(Command.ARM))
    excite(wire)
    assert wire.board.probes.peak_drive > 0


def test_the_button_never_starts_the_loop_in_an_experiments_pause_or_during_a_ramp_down():
    wire = Wire()
    wire.write(Register.COMMAND, wire.keyed(Command.ARM))
    STOPS["button"](wire)
    assert not wire.read(Register.STATE) & (DRIVING | State.ARMED)
    STOPS["button"](wire)
    wire.board.run(0.02)
    assert wire.read(Register.STATE) & State.RUNNING
    STOPS["command"](wire)
    STOPS["button"](wire)
    assert not wire.read(Register.STATE) & DRIVING
