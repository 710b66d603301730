"""`panel`."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Annotated

import typer

from coanda.cli.terminal import Terminal
from coanda.contract.errors import InputError
from coanda.contract.files import read_text

from ..options import Json, Listen, Port


def panel(
    listen: Listen = 0,
    virtual: Annotated[Path | None, typer.Option(metavar="RIG", help="Start a virtual board for this rig too.")] = None,
    rig: Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="A rig file whose settings to edit.")] = None,
    port: Port = None,
    as_json: Json = False,
) -> None:
    """Serve the live page on loopback, and print its URL."""
    import uvicorn

    from coanda.panel.live import LiveBoard
    from coanda.panel.tuning import Tuning
    from coanda.panel.web import make_app
    from coanda.sim.virtual.server import listen_on_loopback
    from coanda.workflows.pipeline import prepare_file, virtual_server

    terminal, tuning = Terminal(as_json), Tuning()
    if virtual and port:
        raise InputError("--virtual brings a board of its own. Leave out --port.")
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        listener = stack.enter_context(listen_on_loopback(listen))
        if edited := rig or virtual:
            tuning.adopt(read_text(edited), prepare_file(edited))
        if virtual:
            with terminal.progress() as progress:
                progress("Compiling the virtual board", None)
                port = stack.enter_context(virtual_server(prepare_file(virtual))).url
        listening = listener.getsockname()[1]
        app = make_app(stack.enter_context(LiveBoard(port)), tuning, listening, virtual is not None)
        config = uvicorn.Config(app, log_level="warning", lifespan="off", ws="none", timeout_graceful_shutdown=1)
        terminal.announce(f"http://127.0.0.1:{listening}/")
        uvicorn.Server(config).run([listener])
