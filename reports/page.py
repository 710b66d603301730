"""A report as a list of blocks. The template escapes all text."""

from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import jinja2

from coanda.contract.origin import now, version

from .plots import Plot


class Page:
    def __init__(self, kind: str, title: str, parameters_id: str | None, warnings: Iterable[str] = ()) -> None:
        """`parameters_id` is of the design that the page shows, or of the board that gave its data."""
        self._kind, self._title = kind, title
        self._origin = f"{now().replace('T', ' ')} · coanda {version()} · parameters {parameters_id or 'not known'}"
        self.blocks: list[tuple[str, Any]] = [("warning", warning) for warning in warnings]

    def section(self, heading: str, text: str = "") -> None:
        self.blocks.append(("heading", heading))
        if text:
            self.text(text)

    def text(self, text: str) -> None:
        self.blocks.append(("text", text))

    def tiles(self, tiles: dict[str, str]) -> None:
        self.blocks.append(("tiles", list(tiles.items())))

    def plots(self, *plots: Plot) -> None:
        self.blocks.append(("plots", plots))

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        self.blocks.append(("table", [header, *rows]))

    def html(self) -> str:
        source = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
        template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
        return template.render(kind=self._kind, title=self._title, origin=self._origin, blocks=self.blocks)
