"""Starting the panel, with a virtual board if one is asked for."""

import secrets
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import uvicorn

from coanda.contract.errors import InputError, blaming
from coanda.contract.files import read_text
from coanda.contract.progress import Postponed, Progress, never
from coanda.design.rig.reader import parse_rig
from coanda.sim.virtual.server import listen_on_loopback
from coanda.workflows.controller.preparation import prepare, prepare_file

from .live import LiveBoard
from .session import PanelSession
from .tuning import Tuning
from .virtual_rig import VirtualRig
from .web import make_app


class Panel:
    """Ready at `url` once made. `serve` answers until it is interrupted, and then lets go of the board."""

    def __init__(
        self, listen: int, virtual: Path | None, rig: Path | None, port: str | None, progress: Progress
    ) -> None:
        if virtual and port:
            raise InputError("--virtual brings a board of its own. Leave out --port.")
        with ExitStack() as stack:
            self._listener, edited = stack.enter_context(listen_on_loopback(listen)), rig or virtual
            tuning = Tuning(edited.parent if edited else Path())
            if edited:
                progress("Designing", None)
                with blaming(edited):
                    text = read_text(edited)
                    tuning.adopt(text, prepare(parse_rig(text, edited.parent), progress=progress), edited.name)
            simulated = VirtualRig(prepare_file(virtual, progress), progress) if virtual else None
            if simulated:
                port = stack.enter_context(simulated.server).url
            listening = self._listener.getsockname()[1]
            self._session = PanelSession(stack.enter_context(LiveBoard(port)), tuning, simulated)
            self._app = make_app(self._session, listening, token := secrets.token_urlsafe(16))
            self._held = stack.pop_all()
        self.url = f"http://127.0.0.1:{listening}/{token}/"

    def serve(self, until: Callable[[], bool] = never) -> None:
        config = uvicorn.Config(self._app, log_level="warning", lifespan="off", ws="none", timeout_graceful_shutdown=3)
        server = uvicorn.Server(config)
        # Off the main thread uvicorn leaves the signals alone, so the jobs can end before the server and the board do.
        with Postponed() as signals, self._held, ThreadPoolExecutor(1) as pool:
            serving = pool.submit(server.run, [self._listener])
            while not signals.interrupted and not serving.done() and not until():
                time.sleep(0.05)
            self._session.close()
            server.should_exit = True
            serving.result()
