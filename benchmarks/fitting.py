"""`fit` on 10 million rows of CSV, against 1 million."""

import json
import tempfile
from pathlib import Path

import numpy as np
from common import Row, command
from scipy import signal


def _write(path: Path, rows: int) -> Path:
    random = np.random.default_rng(0)
    control = np.repeat(random.normal(size=rows // 4), 4)
    measured = signal.lfilter([0] * 6 + [0.01, 0.008], [1, -1.8, 0.85], control) + 0.02 * random.normal(size=rows)
    table = np.column_stack([np.arange(rows) * 2e-5, control, measured])
    with path.open("w") as file:
        file.write("time_s,u,y\n")
        for block in np.array_split(table, rows // 100_000):
            file.write("%.5f,%.6f,%.6f\n" * len(block) % tuple(block.ravel().tolist()))
    return path


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        small, large = (command("fit", _write(Path(folder) / "record.csv", rows)) for rows in (10**6, 10**7))
    ratio, found = large.seconds / small.seconds, json.loads(large.output)
    right = (found["order"], found["delay_samples"]) == (2, 5)
    return [
        Row(
            "`fit` on 10 million rows over 1 million: time",
            f"{ratio:.1f} ({large.seconds:.0f} s)",
            "at most 12",
            ratio <= 12 and right,
        ),
        Row("`fit` on 10 million rows: memory", f"{large.megabytes:.0f} MB", "at most 1500", large.megabytes <= 1500),
    ]
