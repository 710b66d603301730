"""How a long job says where it is, and how it puts off Ctrl-C, SIGTERM and SIGHUP until its data is safe."""

import signal
import threading
from collections.abc import Callable
from functools import partial
from types import FrameType
from typing import Any, Self

# Called with what is being done, and the fraction done where that is known.
Progress = Callable[[str, float | None], None]
ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def no_progress(stage: str, fraction: float | None) -> None:
    """The default Progress."""


class Postponed:
    """Inside the block, a signal that would raise or end the program only sets `interrupted`.

    At the block's end a KeyboardInterrupt is left for the job to report, and any other ending goes ahead. Only the
    main thread gets signals, so elsewhere this does nothing.
    """

    def __init__(self) -> None:
        self.interrupted = False
        self._handlers: dict[int, Any] = {}
        self._ending: Callable[[], None] | BaseException | None = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in ENDING_SIGNALS:
                if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                    self._handlers[number] = handler
                    signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in reversed(self._handlers.items()):
            signal.signal(number, handler)
        if isinstance(self._ending, BaseException):
            raise self._ending
        if self._ending:
            self._ending()

    def _note(self, number: int, frame: FrameType | None) -> None:
        if (handler := self._handlers[number]) == signal.SIG_DFL:
            self.interrupted, self._ending = True, partial(signal.raise_signal, number)
            return
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            self.interrupted = True
        except BaseException as ending:
            self.interrupted, self._ending = True, ending


def never() -> bool:
    """The default for a condition that would end a wait or a job early."""
    return False
