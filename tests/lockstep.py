"""A link to a virtual board whose time moves only while the host waits. So a test is the same on every run.

The host's own code runs whole, down to the bytes of its port. Only the port and the clock are stood in for.
"""

import itertools
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from coanda.contract import notes
from coanda.contract.progress import never
from coanda.hdl.converters import WAKE_SECONDS
from coanda.host.link.ports import BusyError, Transport
from coanda.sim.virtual.server import Bridge

_SLICE_S, _OVERDUE_S = 0.001, 0.1
_numbers = itertools.count()
_served = {}


@dataclass(eq=False)
class _Task:
    due_s: float
    period_s: float
    action: object
    running: bool = False


class Lockstep(Transport):
    """The board's end, and the host's transport and clock.

    Bytes pass through the filters `to_board` and `to_host`. A filter that returns None cuts the link.
    """

    def __init__(self, board, bridge=None, url=None):
        self.board, self._bridge, self.url = (
            board,
            bridge or Bridge(latency_ms=1),  # as on Linux
            url or f"lockstep://{os.getpid()}-{next(_numbers)}",
        )
        self.to_board = self.to_host = bytes
        self._opened, self._turn, self._queued, self._tasks = None, None, b"", []
        self.port, self.clock = self.url, self
        self._ticking = threading.Lock()
        board.run(1.2 * WAKE_SECONDS)

    def __enter__(self):
        _served[self.url] = self
        notes.forget(self.url)  # an earlier run may have had this URL
        return self

    def __exit__(self, *_):
        del _served[self.url]
        self.cut()

    @property
    def seconds(self):
        return self.board.probes.seconds

    def cut(self):
        """As when the cable is pulled, or the host is killed: the board hears no more of it."""
        self._opened = None

    def open(self):
        if self._opened:
            raise BusyError.at(self.url)
        self._opened = _Port(self)
        return self._opened

    def is_open_at(self, port):
        return self._opened is port

    def lock(self):
        self._turn = _FairTurn(self)
        return self._turn

    def after(self, seconds, action):
        """Run `action` as another thread of the host would, once no request is under way."""
        self.repeat(seconds, lambda: in_another_thread(action) and False)

    def wait(self, seconds, until=never):
        end_s = self.seconds + seconds - 1e-9
        while not until():
            if self.seconds >= end_s:
                return False
            self._tick()
        return True

    def notify(self):
        pass

    def repeat(self, seconds, action):
        self._tasks.append(task := _Task(self.seconds + seconds, seconds, action))
        return lambda: self._forget(task)

    def receive(self, data):
        if (data := self.to_board(data)) is None:
            return self.cut()
        with self._ticking:
            self._queued += data

    def run_overdue_tasks(self):
        self._run([task for task in self._tasks if task.period_s and task.due_s + _OVERDUE_S < self.seconds])

    def _forget(self, task):
        self._tasks = [each for each in self._tasks if each is not task]

    def _tick(self):
        with self._ticking:
            queued, self._queued = self._queued, b""
            sent = self._bridge.carry(self.board.run(_SLICE_S, queued), self.seconds)
            if self._opened and sent:
                if (sent := self.to_host(sent)) is None:
                    self.cut()
                else:
                    self._opened.unread += sent
            self._run([task for task in self._tasks if not task.period_s])  # the host's reader
        if not self._request_is_under_way:
            self._run([task for task in self._tasks if task.period_s])

    def _run(self, tasks):
        for task in tasks:
            if not task.running and task.due_s <= self.seconds + 1e-9:
                task.running = True
                if not task.action():
                    self._forget(task)
                task.running, task.due_s = False, self.seconds + task.period_s

    @property
    def _request_is_under_way(self):
        """A thread would wait for its turn."""
        return self._opened is not None and (self._turn is None or self._turn.locked())


class _FairTurn:
    """A line's lock. A thread that has waited long for it gets it as soon as it is free."""

    def __init__(self, server):
        self._server, self._lock = server, threading.Lock()
        self.locked = self._lock.locked

    def __enter__(self):
        self._lock.acquire()

    def __exit__(self, *_):
        self._lock.release()
        self._server.run_overdue_tasks()


class _Port:
    def __init__(self, server):
        self._server, self.unread = server, b""

    def read(self, most):
        self._check()
        data, self.unread = self.unread[:most], self.unread[most:]
        return data

    def write(self, data):
        self._check()
        self._server.receive(data)

    def close(self):
        if self._server.is_open_at(self):
            self._server.cut()

    def _check(self):
        if not self._server.is_open_at(self):
            raise OSError("The link is cut.")


def in_another_thread(action):
    """Its result. The host tells its own stops from others by their thread."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(action).result()


def install():
    """Lets a command reach a lockstep board by its URL."""
    Transport.to = staticmethod(lambda url: _served.get(url) or Transport(url))
