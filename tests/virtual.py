"""Virtual boards for tests, and links that misbehave."""

import gzip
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
from coanda.contract.registers import KEY_SHIFT, Register
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import VirtualBoard, compile_board, compile_gateware, compile_quick_board
from coanda.sim.virtual.server import BoardServer
from support import ROOT, example_design, example_parameters

FT2232H, FT231X = 0x6010, 0x6015

compiled = cache(compile_board)
compiled_quick = cache(compile_quick_board)


@cache
def released_gateware(protocol):
    """The paper's rig for the iCEBreaker, as the release of that protocol generated it."""
    files = (ROOT / "tests" / "released" / f"protocol-{protocol}").glob("*.v.gz")
    return compile_gateware({path.stem: gzip.decompress(path.read_bytes()).decode() for path in sorted(files)})


def make_board(
    parameters=None, rig=None, clock_hz=12e6, ideal=False, flow_lpm=None, protocol=None, quick=False, twin=None
):
    """With `protocol`, it has the gateware that was released with that, and not today's."""
    parameters = parameters or example_parameters()
    twin = twin or twin_model(rig or example_design().rig, flow_lpm, ideal)
    compile_ = compiled_quick if quick else compiled
    library = released_gateware(protocol) if protocol else compile_(parameters, clock_hz, ideal)
    return VirtualBoard(parameters, twin, clock_hz, ideal=ideal, library=library)


@contextmanager
def serving(quick=True, bridge=None, **options):
    with BoardServer(make_board(quick=quick, **options), bridge=bridge) as server:
        yield server
    assert server.board.violation == ""


def pass_time(server, seconds):
    end = server.board.probes.seconds + seconds
    while server.board.probes.seconds < end:
        time.sleep(0.002)


def press_button(server):
    for level in (1, 0):
        server.board.conditions.button = level
        pass_time(server, 0.012)


def stays_silent(server, seconds=0.08):
    """From the end of a stop's ramp."""
    pass_time(server, 0.025)
    with server.lock:
        server.board.probes.peak_drive = 0
    pass_time(server, seconds)
    return server.board.probes.peak_drive == 0


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


@contextmanager
def as_a_terminal(server):
    """The board behind a real pseudo-terminal. Yields the device's path."""
    ours, theirs = pty.openpty()
    tty.setraw(theirs)
    with relay(server.url, descriptor=ours):
        yield os.ttyname(theirs)
    os.close(ours)
    os.close(theirs)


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
        return register.decode(self.request(Kind.READ, 0)[register.address])


@contextmanager
def relay(url, to_board=lambda data: data, to_host=lambda data: data, descriptor=None):
    """Passes bytes between the board at `url` and one host, through two filters. A filter's None cuts the link.

    The host is on `descriptor` if given, or else connects to the URL that this yields.
    """
    listener, stopping = socket.create_server(("127.0.0.1", 0)), threading.Event()
    listener.settimeout(30)

    def pump():
        with suppress(OSError), socket.socket() if descriptor else listener.accept()[0] as client:
            with socket.create_connection(("127.0.0.1", int(url.rsplit(":", 1)[1]))) as board:
                board.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                host = descriptor or client.fileno()
                routes = {host: (board.fileno(), to_board), board.fileno(): (host, to_host)}
                while not stopping.is_set():
                    for source in select.select(list(routes), [], [], 0.05)[0]:
                        target, change = routes[source]
                        if not (data := os.read(source, 1 << 16)) or (data := change(data)) is None:
                            return
                        while data:
                            data = data[os.write(target, data) :]

    thread = threading.Thread(target=pump, daemon=True)
    thread.start()
    try:
        yield f"socket://127.0.0.1:{listener.getsockname()[1]}"
    finally:
        stopping.set()
        thread.join(10)
        listener.close()
