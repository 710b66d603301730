"""A long capture takes no more memory than a short one, and loses nothing."""

import json
import tempfile
from pathlib import Path

from common import EXAMPLES, Row, command

from coanda.workflows.pipeline import virtual_board


def run() -> list[Row]:
    with virtual_board(EXAMPLES / "paper.toml") as server, tempfile.TemporaryDirectory() as folder:
        command("start", "--port", server.url)
        command("set", 50, "--port", server.url)
        short, long = (
            command("capture", Path(folder) / "c.npz", "--seconds", seconds, "--port", server.url)
            for seconds in (2, 20)
        )
    result, ratio = json.loads(long.output), long.megabytes / short.megabytes
    return [
        Row(f"Capture of {result['samples']:,} samples: lost", str(result["lost"]), "0", result["lost"] == 0),
        Row("Its memory over that of 100,000", f"{ratio:.2f} ({long.megabytes:.0f} MB)", "at most 1.05", ratio <= 1.05),
    ]
