"""Running one step of a job on another core."""

import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

Outcome = TypeVar("Outcome")


@contextmanager
def aside(step: Callable[[], Outcome]) -> Iterator[Callable[[], Outcome]]:
    """Start `step` in a copy of this process. Yields a function that waits for its result.

    `step` must only compute, since what it changes is lost with the copy. If there is no other core, or the copy
    fails, the function runs `step` itself. So results and errors are the same either way.

    A pool of workers would first have to import SciPy, which takes about as long as these steps do.
    """
    if not (started := _start(step)):
        yield cache(step)
        return
    child, descriptor = started
    with os.fdopen(descriptor, "rb") as pipe:

        def result() -> Outcome:
            try:
                return pickle.load(pipe)
            except (EOFError, pickle.UnpicklingError):
                pass
            return step()

        try:
            yield cache(result)
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)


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
