"""`panel`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

import coanda.panel
from coanda.cli.terminal import Terminal

from ..options import Json, Listen, PortOption


def panel(
    listen: Listen = 0,
    virtual: Annotated[Path | None, typer.Option(metavar="RIG", help="Start a virtual board for this rig too.")] = None,
    rig: Annotated[Path | None, typer.Option("--rig", metavar="RIG", help="A rig file whose settings to edit.")] = None,
    port: PortOption = None,
    as_json: Json = False,
) -> None:
    """Serve the live page on loopback, and print its URL."""
    terminal = Terminal(as_json)
    with suppress(KeyboardInterrupt):
        with terminal.progress() as progress:
            server = coanda.panel.Panel(listen, virtual, rig, port, progress)
        terminal.announce(server.url)
        server.serve()
