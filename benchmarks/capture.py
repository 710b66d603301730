"""A long capture takes no more memory than a short one, and loses nothing unless the host stalls."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import EXAMPLES, Row, command, served

from coanda.host import Board
from coanda.host.link.ports import Transport
from coanda.sim.virtual.server import BUFFER_BYTES
from coanda.workflows import virtual_board

_STALLS_MS = (2, 5, 15, 50)
_SMALLEST_DRIVER_S = 4096 / 213e3  # pyserial's own buffer on Windows, at 50 kHz


def _lost_each_stall(bridge: str, stall_ms: float) -> int:
    with virtual_board(EXAMPLES / "paper.toml", bridge=bridge, stall=stall_ms) as server, Board(server.url) as board:
        return round(board.capture(4).lost / 4)


def _longest_pause_s(folder: Path) -> float:
    """Between two reads of the port, while the same process writes a CSV file."""
    times: list[float] = []

    class Timed(Transport):
        def open(self) -> Any:
            read = (port := super().open()).read
            port.read = lambda size: times.append(time.perf_counter()) or read(size)
            return port

    with served() as url, Board(Timed(url)) as board:
        board.record(folder / "c.csv", 10)
    return float(np.diff(times).max())


def run() -> list[Row]:
    with virtual_board(EXAMPLES / "paper.toml") as server, tempfile.TemporaryDirectory() as folder:
        command("start", "--port", server.url)
        command("set", 50, "--port", server.url)
        short, long = (
            command("capture", Path(folder) / "c.npz", "--seconds", seconds, "--port", server.url)
            for seconds in (2, 20)
        )
    with tempfile.TemporaryDirectory() as folder:
        pause_s = _longest_pause_s(Path(folder))
    result, ratio = json.loads(long.output), long.megabytes / short.megabytes
    return [
        Row(f"Capture of {result['samples']:,} samples: lost", str(result["lost"]), "0", result["lost"] == 0),
        Row("Its memory over that of 100,000", f"{ratio:.2f} ({long.megabytes:.0f} MB)", "at most 1.05", ratio <= 1.05),
        Row(
            "The reader's longest pause, over the time that 4,096 bytes last",
            f"{pause_s / _SMALLEST_DRIVER_S:.2f} ({1e3 * pause_s:.0f} ms)",
        ),
        *(
            Row(
                f"{bridge.upper()}: samples lost in a stall of {'; '.join(map(str, _STALLS_MS))} ms",
                "; ".join(str(_lost_each_stall(bridge, stall_ms)) for stall_ms in _STALLS_MS),
            )
            for bridge in BUFFER_BYTES
        ),
    ]
