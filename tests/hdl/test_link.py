"""The link's gateware, at its pins."""

import random
from dataclasses import replace

import pytest

from coanda.contract.bank import DESCRIPTION, Setting, bank_image, unpack_words
from coanda.contract.frames import Kind
from coanda.contract.registers import ADDRESS_BITS, BANK_WINDOW, DESCRIPTION_WINDOW, Command, Register, State
from support import example_parameters
from virtual import Wire

pytestmark = pytest.mark.slow

OTHER = replace(example_parameters(), name="Another")


@pytest.fixture
def wire():
    return Wire()


def active_id(wire):
    return wire.request(Kind.READ, DESCRIPTION_WINDOW + Setting.CHECKSUM - DESCRIPTION)[0]


def load(wire, image, skip=None):
    for start in range(0, len(image), 48):
        if start != skip:
            wire.write(BANK_WINDOW + start, *image[start : start + 48])
    wire.write(Register.COMMAND, Command.COMMIT)


def test_random_bytes_change_nothing_and_the_next_frame_works(wire):
    noise = random.Random(1)
    wire.write(Register.REFERENCE, 1234)
    for _ in range(60):
        alphabet = noise.choice([range(256), range(1, 256), range(12)])
        assert wire.send(bytes(noise.choices(alphabet, k=noise.randrange(1500)))) == []
        assert wire.read(Register.REFERENCE) == 1234
    assert wire.read(Register.STATE) == State.SILENT | State.RESTARTED


def test_no_damaged_frame_writes_anything(wire):
    raw = wire.frame(Kind.WRITE, Register.REFERENCE.address, [77]).encode()
    for at in range(len(raw) - 1):
        for replacement in (b"", raw[at : at + 1] * 2, *(bytes([raw[at] ^ 1 << bit]) for bit in range(8))):
            assert wire.send(raw[:at] + replacement + raw[at + 1 :], 0.0001) == []
    assert wire.read(Register.REFERENCE) == 0
    assert len(wire.send(raw)) == 1
    assert wire.read(Register.REFERENCE) == 77


def test_later_pages_and_loops_are_free():
    wire = Wire()
    before = wire.request(Kind.READ, 0)[: Register.MEAN_CODE.address]
    for address in range(64, DESCRIPTION_WINDOW, 16):
        wire.write(address, *[-1] * 16)
        assert wire.request(Kind.READ, address) == [0] * 16
    assert wire.send(wire.frame(Kind.WRITE, 1 << ADDRESS_BITS | Register.REFERENCE.address, [77]).encode()) == []
    assert wire.request(Kind.READ, 0)[: len(before)] == before
    assert (wire.read(Register.LOOPS), wire.read(Register.REFERENCE)) == (1, 0)


def test_a_retry_is_answered_but_not_done_again(wire):
    frame = wire.frame(Kind.WRITE, Register.REFERENCE.address, [5])
    assert len(wire.send(frame.encode()) + wire.send(frame._replace(payload=bytes(4)).encode())) == 2
    assert wire.read(Register.REFERENCE) == 5


def test_the_board_itself_refuses_a_bank_that_is_not_whole_or_not_for_it(wire):
    old, image = active_id(wire), bank_image(OTHER)
    other_hardware = replace(OTHER, hardware=replace(OTHER.hardware, sample_rate_hz=40e3))
    for words, skip in (
        (image[:-1], None),
        (image, 96),
        ([1, *image[1:]], None),
        (bank_image(other_hardware), None),
        ([], None),
    ):
        load(wire, words, skip)
        assert wire.read(Register.STATE) & State.LOAD_REJECTED
        assert active_id(wire) == old
    load(wire, image)
    assert not wire.read(Register.STATE) & State.LOAD_REJECTED
    assert active_id(wire) == image[Setting.CHECKSUM] != old


def test_a_load_cut_after_any_frame_leaves_the_old_bank(wire):
    old, image = active_id(wire), bank_image(OTHER)
    for start in range(0, len(image), 24):
        raw = wire.frame(Kind.WRITE, BANK_WINDOW + start, image[start : start + 24]).encode()
        wire.send(raw[: start % len(raw)])
        assert active_id(wire) == old
        wire.write(BANK_WINDOW + start, *image[start : start + 24])
        assert active_id(wire) == old


def test_an_excitation_that_takes_over_keeps_its_whole_length(wire):
    excite = Command.EXCITE | Command.OPEN_LOOP | Command.CAPTURE_ON
    wire.write(Register.COMMAND, wire.keyed(Command.ARM))
    for clocks in range(0, 240, 16):  # wherever in a sample the frame falls
        wire.write(Register.LEVEL, 500, 0, 0, 0, 10_000, excite)
        wire.board.run(0.005 + clocks / 12e6)
        frames = wire.send(
            wire.frame(Kind.WRITE, Register.LEVEL.address, [0, 1 << 14, 0, 0, 100, excite]).encode(), 0.008
        )
        control = [
            word >> 16 for frame in frames if frame.kind == Kind.SAMPLES for word in unpack_words(frame.payload)[1:]
        ]
        start = control.index(50) - 49
        assert control[start : start + 100] == [*range(1, 100), 99]
