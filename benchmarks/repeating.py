"""Learning a repeating demand, on the virtual board."""

import os
import tempfile
from itertools import product
from pathlib import Path
from typing import Any
from unittest import mock

import tomlkit
from common import EXAMPLES, Row
from textbook import PLANTS

from coanda import workflows
from coanda.host import Board


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, COANDA_CACHE=folder):
        return _valve() + _stage(Path(folder))


def _learnt(rig: Path, flow: float | None, ideal: bool, **demand: float) -> Any:
    with workflows.virtual_board(rig, flow=flow, ideal=ideal) as server, Board(server.url) as board:
        board.start()
        return board.play(**demand, learn=10)


def _words(found: Any, scale: float, unit: str) -> str:
    before, after = (scale * each for each in (found.learning_rms[0], found.error_rms))
    return f"{before:.3g}; {after:.2g} {unit}, in {found.learning_s:.0f} s"


def _valve() -> list[Row]:
    rows = []
    for (ideal, most), flow in product(((True, 0.2), (False, 0.5)), (30, 50)):
        found = _learnt(EXAMPLES / "robust.toml", flow, ideal, sine=100, amplitude=10, offset=40)
        name = f"Sine at {flow} lpm, {'ideal' if ideal else 'with noise'}: error before; after learning"
        met = found.error_rms < most and found.learning_s < 20
        rows.append(Row(name, _words(found, 1, "Pa"), f"under {most} Pa, in under 20 s", met))
    return rows


def _stage(folder: Path) -> list[Row]:
    (rig := folder / "stage.toml").write_text(tomlkit.dumps(PLANTS["Piezo stage"].tables()))
    found = _learnt(rig, None, False, triangle=20, amplitude=1)
    met = found.error_rms < found.learning_rms[0] / 20
    return [Row("Stage's triangle: error before; after learning", _words(found, 1e3, "mV"), "20 times less", met)]
