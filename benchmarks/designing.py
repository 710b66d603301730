"""How long `design` takes, what a stored design saves, and `reproduce`."""

import os
import statistics
import tempfile
from pathlib import Path
from unittest import mock

from common import EXAMPLES, Row, command

_TURNS = 3


def run() -> list[Row]:
    paper = statistics.median(_from_an_empty_cache(("design", EXAMPLES / "paper.toml"))[0] for _ in range(_TURNS))
    robust = EXAMPLES / "robust.toml"
    (design,) = _from_an_empty_cache(("design", robust))
    first, again = _from_an_empty_cache(("export", robust), ("export", robust))
    with tempfile.TemporaryDirectory() as folder:
        reproduce = command("reproduce", "--out", folder).seconds
    return [
        Row(
            "First `design` with its report: paper; robust",
            f"{paper:.1f}; {design:.1f} s",
            "under a minute",
            design < 60,
        ),
        Row("`export` of `robust`: with its search over without", f"{first / again:.1f} ({again:.1f} s without)"),
        Row("`reproduce`", f"{reproduce:.0f} s", "under 5 minutes", reproduce < 300),
    ]


def _from_an_empty_cache(*jobs: tuple[str, Path]) -> list[float]:
    """The seconds that each job takes, in turn."""
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, COANDA_CACHE=folder):
        return [command(*job, "--out", folder).seconds for job in jobs]
