"""Virtual boards for tests."""

import math
import os
import pty
import select
import socket
import threading
import time
import tty
from contextlib import contextmanager, suppress
from functools import cache

from coanda.contract.bank import pack_words, unpack_words
from coanda.contract.frames import Frame, FrameParser, Kind
from coanda.contract.registers import KEY_SHIFT, MAGIC, SEGMENT_WINDOW, Register
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import VirtualBoard, compile_board, compile_quick_board
from coanda.sim.virtual.server import BoardServer
from lockstep import Lockstep
from support import example_design, example_parameters

FT2232H, FT231X = 0x6010, 0x6015

compiled = cache(compile_board)
compiled_quick = cache(compile_quick_board)


def make_board(parameters=None, rig=None, clock_hz=12e6, ideal=False, flow_lpm=None, quick=False, twin=None):
    parameters = parameters or example_parameters()
    twin = twin or twin_model(rig or example_design().rig, flow_lpm, ideal)
    compile_ = compiled_quick if quick else compiled
    library = compile_(parameters, clock_hz, ideal)
    return VirtualBoard(parameters, twin, clock_hz, ideal=ideal, library=library)


@contextmanager
def serving(bridge=None, url=None, **options):
    """A quick board, in lockstep with the host."""
    with Lockstep(make_board(quick=True, **options), bridge, url) as server:
        yield server
    assert server.board.violation == ""


@contextmanager
def serving_live(listener=None, **options):
    """A quick board on a socket and on the wall clock, for the few tests that need another process."""
    with BoardServer(make_board(quick=True, **options), listener) as server:
        yield server
    assert server.board.violation == ""


def as_released(server, protocol, features):
    """The board's replies are rewritten, so that it passes for one with an earlier release's bitstream."""
    parser = FrameParser()

    def rewritten(frame):
        if (frame.kind, frame.address) != (Kind.READ, 0):
            return frame
        words = unpack_words(frame.payload)
        words[Register.IDENTITY.address], words[Register.FEATURES.address] = MAGIC << 16 | protocol, features
        return frame._replace(payload=pack_words(words))

    server.to_host = lambda data: b"".join(rewritten(frame).encode() for frame in parser.feed(data))
    return server


def pass_time(server, seconds):
    if isinstance(server, Lockstep):
        return server.wait(seconds)
    end = server.board.probes.seconds + seconds
    wait_for(lambda: server.board.probes.seconds >= end)


def press_button(server):
    for level in (1, 0):
        server.board.conditions.button = level
        pass_time(server, 0.012)


def peak_drive(server, seconds):
    server.board.probes.peak_drive = 0
    pass_time(server, seconds)
    return server.board.probes.peak_drive


def stays_silent(server, seconds=0.08):
    """From the end of a stop's ramp."""
    pass_time(server, 0.025)
    return peak_drive(server, seconds) == 0


def holding(board, reference=50):
    board.start()
    board.set_reference(reference)
    assert board.wait_until_tracking()


@contextmanager
def recording(server, board):
    """A list that gets the output, in pieces, while the block runs."""
    pieces = []

    def drain():
        pieces.extend(piece.measured for piece in stream.pieces(math.inf, 1.0, until=lambda: True))
        return True

    with board.loop.stream() as stream:
        end = server.repeat(0.5, drain)
        yield pieces
        end()
        drain()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


@contextmanager
def as_a_terminal(server):
    """A live board behind a real pseudo-terminal. Yields the device's path."""
    (ours, theirs), stopping = pty.openpty(), threading.Event()
    tty.setraw(theirs)

    def pump():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port_number(server))) as board:
            board.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            routes = {ours: board.fileno(), board.fileno(): ours}
            while not stopping.is_set():
                for source in select.select(list(routes), [], [], 0.05)[0]:
                    data = os.read(source, 1 << 16)
                    while data:
                        data = data[os.write(routes[source], data) :]

    (thread := threading.Thread(target=pump, daemon=True)).start()
    try:
        yield os.ttyname(theirs)
    finally:
        stopping.set()
        thread.join(10)
        os.close(ours)
        os.close(theirs)


def port_number(server):
    return int(server.url.rsplit(":", 1)[1])


class Wire:
    """Talks to a board frame by frame, in the board's own time."""

    def __init__(self, board=None):
        self.board, self.parser, self.sequence = board or make_board(), FrameParser(), 0
        self.board.run(0.06)

    def send(self, data, seconds=0.0006):
        return self.parser.feed(self.board.run(seconds + len(data) / 300e3, data))

    def frame(self, kind, address, words=()):
        self.sequence = (self.sequence + 1) % 256
        return Frame(kind, self.sequence, address, pack_words(list(words)))

    def request(self, kind, address, words=()):
        frame = self.frame(kind, address, words)
        replies = self.send(b"\0" + frame.encode()) + self.send(b"", 0.001)
        (reply,) = [reply for reply in replies if reply.kind != Kind.SAMPLES]
        assert reply[:3] == frame[:3]
        return unpack_words(reply.payload)

    def write(self, register, *words):
        self.request(Kind.WRITE, getattr(register, "address", register), words)

    def keyed(self, command):
        return command | self.read(Register.STOPS) << KEY_SHIFT

    def read(self, register: Register):
        return register.decode(self.request(Kind.READ, register.address)[0])


def queue_frames(words, head=0):
    """Each address and its words, for a queue that has taken `head` words so far."""
    return [(SEGMENT_WINDOW + (head + first) % 1024, words[first : first + 32]) for first in range(0, len(words), 32)]
