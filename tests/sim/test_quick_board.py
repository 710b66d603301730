"""The quick board against the one that runs every clock, under one seeded script."""

import numpy as np
import pytest

from coanda.contract.bank import bank_image, pack_words
from coanda.contract.frames import Frame, FrameParser, Kind
from coanda.contract.registers import (
    BANK_WINDOW,
    DESCRIPTION_WINDOW,
    KEY_SHIFT,
    PERIOD_ENTRIES,
    SEGMENT_WINDOW,
    Command,
    Edge,
    PeriodCommand,
    Register,
)
from coanda.design.rig.reader import changed
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import Sensor, VirtualBoard
from support import example_design, example_parameters, parameters_of, soak
from virtual import compiled, compiled_quick, make_board, queue_frames

pytestmark = pytest.mark.slow


def script(board, rig, seed, whole):
    """Yields the bytes and the probes after each action. Actions fall on any clock, and do not wait for answers."""
    random, parser, stops, sequence = np.random.default_rng(seed), FrameParser(), 0, 0
    images = [bank_image(parameters_of(changed(rig, controller={"feedforward": share}))) for share in (0.1, 0.9)]

    def send(kind, address, *words, seconds=None):
        nonlocal sequence
        sequence = (sequence + 1) % 256
        data = bytearray(Frame(kind, sequence, getattr(address, "address", address), pack_words(list(words))).encode())
        data[3] ^= seconds is None and random.random() < 0.03
        return watch(seconds or 10 ** random.uniform(-4.5, -2.2), bytes(data))

    def watch(seconds, data=b""):
        nonlocal stops
        answer = board.run(seconds, data)
        for frame in parser.feed(answer):
            if frame.kind == Kind.READ and frame.address == 0:
                stops = frame.payload[4 * Register.STOPS.address]
        return answer, *(getattr(board.probes, name) for name, _ in board.probes._fields_), board.sync_changes

    def command(bits, seconds=None):
        yield send(Kind.READ, 0, seconds=0.0025)
        yield send(Kind.WRITE, Register.COMMAND, bits | stops << KEY_SHIFT, seconds=seconds)

    yield send(Kind.READ, 0, seconds=0.06)
    counts = (16, 25, 8, 3, 4, 3, 8, 3, 1, 4, 6, 5) if whole else (7, 10, 4, 1, 2, 2, 3, 0, 0, 2, 3, 3)
    for action in random.permutation(np.repeat(np.arange(12), counts)):
        if action == 0:
            yield from command(Command.START | Command.CAPTURE_ON, 0.02)
        elif action == 1:
            yield send(Kind.WRITE, Register.REFERENCE, int(random.integers(4000)))
            yield send(Kind.READ, random.choice([0, DESCRIPTION_WINDOW]))
        elif action == 2:
            yield from command(Command.ARM | Command.CAPTURE_ON, 0.001)
            yield send(Kind.WRITE, Register.LEVEL, *random.integers(5000, size=3).tolist(), 90_000, 500)
            yield from command(Command.EXCITE | int(random.integers(8)) * Command.OPEN_LOOP)
        elif action == 3:
            image = images[random.integers(2)]
            for start in range(0, len(image), 56):
                yield send(Kind.WRITE, BANK_WINDOW + start, *image[start : start + 56], seconds=0.0025)
            yield from command(Command.COMMIT)
        elif action in (4, 5):
            name, value = ("button", 1) if action == 4 else ("sensor", random.integers(1, len(Sensor)))
            for level in (value, 0):
                setattr(board.conditions, name, level)
                yield send(Kind.READ, 0, seconds=random.uniform(0.009, 0.05))
        elif action == 6:
            yield from command(int(random.choice([Command.STOP, Command.CLEAR_FLAGS, Command.CAPTURE_OFF])))
        elif action == 9:
            yield from command(Command.HOLD)
        elif action == 10:
            for level in (1, 0):
                board.conditions.hold = level
                yield send(Kind.WRITE, Register.REFERENCE if random.random() < 0.3 else Register.STEP, 1900)
        elif action == 11:
            yield from command(Command.ARM | Command.CAPTURE_ON | Command.MEANS, 0.001)
            for part in range(4):
                slopes, lengths = random.integers(-900, 900, 30), random.choice([0, 0, 1, 40], 30)
                yield send(Kind.WRITE, SEGMENT_WINDOW + 30 * part, *(slopes << 8 | lengths).tolist(), seconds=0.0015)
                yield send(Kind.READ, 0) if part else send(Kind.WRITE, Register.PLAY, 2000)
            yield from command(Command.DISARM * int(random.integers(2)))
        else:  # long enough, once, for the watchdogs
            yield send(Kind.READ, 0, seconds=0.52 if action == 8 else 0.05)
    yield watch(0.005)  # or the last action's answer may hide the count of stops, and the start is refused
    yield from command(Command.START | Command.CAPTURE_ON, 0.02)
    for _ in range(1000):  # 487 is prime, so the pin changes at every clock of a sample
        board.conditions.hold ^= 1
        yield watch(487 / board.clock_hz)
    if whole:
        yield from command(Command.START, 0.003)  # a resonant loop that is held half the time may have oscillated
        yield from command(Command.DISARM | Command.CAPTURE_OFF, 0.003)
        yield from command(Command.ARM, 0.001)
        for address, part in queue_frames(random.integers(-1000, 0, PERIOD_ENTRIES).astype("<i2").view("<u4").tolist()):
            yield send(Kind.WRITE, address, *part, seconds=0.0007)
        yield from command(Command.CAPTURE_ON, 0.001)
        begin = PeriodCommand.SWAP | PeriodCommand.RESTART
        yield send(Kind.WRITE, Register.PERIOD_STEP, 200_000_000, 40_000, 2, Edge.NONE, begin, seconds=0.003)
        yield send(Kind.WRITE, Register.EDGE, Edge.FALLING, seconds=0.003)
        for clocks in random.integers(4000, size=300):
            board.conditions.trigger ^= 1
            yield watch(clocks / board.clock_hz)
        yield send(Kind.READ, Register.TRIGGER)
        yield send(Kind.WRITE, Register.PERIOD_COMMAND, PeriodCommand.END)
    yield from command(Command.CAPTURE_OFF, 0.02)


DA2 = {"converters": {"dac": "dac121s101"}}
RIGS = {
    "paper": ("paper", {}, 12e6),
    "ultrasonic": ("ultrasonic", {}, 25e6),
    "block means at 125 kHz, in baseband, on the DA2": ("baseband", {"sample_rate_hz": 125_000} | DA2, 12e6),
    "block means at 200 kHz": ("baseband", {"sample_rate_hz": 200_000}, 12e6),
    "a carrier on the DA2": ("paper", DA2, 12e6),
}


@pytest.mark.parametrize(
    ("name", "seed", "whole"),
    [("paper", 0, True), soak("ultrasonic", 0, False)] + [soak(name, 1, True) for name in RIGS],
)
def test_it_gives_the_same_bytes_and_the_same_drive(name, seed, whole):
    example, changes, clock_hz = RIGS[name]
    rig = changed(example_design(example).rig, **changes)
    boards = [make_board(parameters_of(rig), rig, clock_hz, quick=each) for each in (False, True)]
    exact, quick = (list(script(board, rig, [seed, len(name)], whole)) for board in boards)
    assert [probes for _, *probes in quick] == [probes for _, *probes in exact]
    stream = b"".join(each[0] for each in exact)
    assert stream == b"".join(each[0] for each in quick)
    assert [board.violation for board in boards] == ["", ""]
    assert len({probes[2] for probes in exact}) > 100  # so the loop did move the plant
    assert (sum(len(probes[-1]) for probes in exact) > 100) == whole  # the sync pin's changes
    sample_frames = [frame for frame in FrameParser().feed(stream) if frame.kind == Kind.SAMPLES]
    assert len(sample_frames) > 100
    assert any(frame.sequence for frame in sample_frames) == ("block means" in name)


@pytest.mark.parametrize("quick", [True, False])
def test_a_board_that_is_clocked_too_fast_for_its_converters_says_so(quick):
    parameters, twin = example_parameters(), twin_model(example_design().rig)
    library = (compiled_quick if quick else compiled)(parameters, 12e6, False)
    board = VirtualBoard(parameters, twin, 30 * 12e6, library=library)
    board.run(1e-5)
    assert board.violation.startswith("AD")
