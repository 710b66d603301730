"""Running one step of a job on another core."""

import gc
import os
import pickle
import select
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TypeVar

Outcome = TypeVar("Outcome")
_PATIENCE_MS = 2000


@contextmanager
def aside(step: Callable[[], Outcome]) -> Iterator[Callable[[], Outcome]]:
    """Start `step` in a copy of this process. Yields a function that waits for its result.

    `step` must only compute, since what it changes is lost with the copy. If there is no other core, or the copy
    fails or hangs, the function runs `step` itself. So results and errors are the same either way.

    A pool of workers would first have to import SciPy, which takes about as long as these steps do.
    """
    if not (started := _start(step)):
        yield cache(step)
        return
    child, descriptor = started
    with os.fdopen(descriptor, "rb") as pipe:

        def result() -> Outcome:
            try:
                if _answers(child, descriptor):
                    return pickle.load(pipe)
            except (OSError, EOFError, pickle.UnpicklingError):
                pass
            return step()

        try:
            yield cache(result)
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


def _answers(child: int, descriptor: int) -> bool:
    """False for a copy that has stopped working. It may have inherited a lock that another thread held."""
    answer, worked = select.poll(), None
    answer.register(descriptor)
    while not answer.poll(_PATIENCE_MS):
        before, worked = worked, Path(f"/proc/{child}/stat").read_text().rsplit(")", 1)[1].split()[11:13]  # its times
        if worked == before:
            return False
    return True


def _start(step: Callable[[], object]) -> tuple[int, int] | None:
    """The copy's process id, and the pipe that its result will come through."""
    # On macOS the system's libraries do not survive a fork, and Windows has none.
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        return None
    if signal.getsignal(signal.SIGCHLD) != signal.SIG_DFL:  # the program collects its children, so we could not
        return None
    reading, writing = os.pipe()
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of the progress bar's thread
            child = os.fork()
    except OSError:
        child = None
    if child == 0:
        try:
            gc.freeze()  # the parent's garbage is not ours to finalise: a simulator would wait for its threads
            os.close(reading)
            with os.fdopen(writing, "wb") as pipe:
                pipe.write(pickle.dumps(step()))
        finally:
            os._exit(0)
    os.close(writing)
    if child is None:
        os.close(reading)
        return None
    return child, reading
