"""Being terminated, or losing the terminal, cleans up as Ctrl-C does."""

import math
import os
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from coanda.contract.progress import ENDING_SIGNALS

_CLEAN_UP_S = 5.0  # a repeat within this time is ignored, so that it cannot cut the cleaning up short


@contextmanager
def interruptible() -> Iterator[None]:
    terminals, raised_at = [stream for stream in (1, 2) if os.isatty(stream)], -math.inf

    def interrupt(*_: object) -> None:
        nonlocal raised_at
        for stream in terminals:
            if not os.isatty(stream):  # it was closed, and printing to it would fail
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        if time.monotonic() - raised_at > _CLEAN_UP_S:
            raised_at = time.monotonic()
            raise KeyboardInterrupt

    handled = [number for number in ENDING_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]  # as under nohup
    for number in handled:
        signal.signal(number, interrupt)
    try:
        yield
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        if raised_at > -math.inf:
            for number in handled:
                signal.signal(number, signal.SIG_IGN)
