"""The host's time. All waiting for a board goes through it, so a simulated board's time can take its place."""

import threading
from collections.abc import Callable

from coanda.contract.interruptions import never


class Clock:
    def __init__(self) -> None:
        self._news = threading.Condition()

    def wait(self, seconds: float, until: Callable[[], bool] = never) -> bool:
        """Whether `until` came to hold within `seconds`. It is asked again at each `notify`."""
        with self._news:
            return self._news.wait_for(until, seconds)

    def lock(self) -> "threading.Lock":
        """A lock for threads that hold it while they wait by this clock."""
        return threading.Lock()

    def notify(self) -> None:
        with self._news:
            self._news.notify_all()

    def repeat(self, seconds: float, action: Callable[[], bool]) -> Callable[[], None]:
        """The function that ends a background task, which calls `action` after each pause while that is true."""
        ending = threading.Event()

        def go_on() -> None:
            while not ending.wait(seconds) and action():
                pass

        def end() -> None:
            ending.set()
            thread.join()

        thread = threading.Thread(target=go_on, daemon=True)
        thread.start()
        return end
