"""How long `design` takes, beside the first release; and the robust design, and `reproduce`."""

import os
import statistics
import subprocess
import tempfile

from common import EXAMPLES, FIRST_RELEASE, Row, command, command_line, example, first_release, stopwatch

from coanda.design import design_controller

_TURNS = 5


def run() -> list[Row]:
    rig = example("robust").design.rig
    with stopwatch() as taken:
        design_controller(rig)
    with tempfile.TemporaryDirectory() as folder:
        design, reproduce = (
            command(*words, "--out", folder).seconds for words in (("design", EXAMPLES / "robust.toml"), ("reproduce",))
        )
    with first_release() as earlier:
        turns = [(_design_s(dict(os.environ)), _design_s(earlier)) for _ in range(_TURNS)]
    now, then = map(statistics.median, zip(*turns, strict=True))
    return [
        Row(f"`design` with its report: now; at {FIRST_RELEASE}", f"{now:.1f}; {then:.1f} s"),
        Row("`design`, times as fast", f"{then / now:.1f}", "at least 2", then >= 2 * now),
        Row(
            "Robust design alone; `design` with its report",
            f"{taken[0]:.1f}; {design:.0f} s",
            "under a minute",
            design < 60,
        ),
        Row("`reproduce`", f"{reproduce:.0f} s", "under 5 minutes", reproduce < 300),
    ]


def _design_s(environment: dict[str, str]) -> float:
    """For the paper's rig as that release writes it, from an empty cache."""
    with tempfile.TemporaryDirectory() as folder:

        def coanda(*words: str) -> None:
            subprocess.run(
                command_line(*words),
                cwd=folder,
                env=environment | {"COANDA_CACHE": folder},
                check=True,
                capture_output=True,
            )

        coanda("init")
        with stopwatch() as taken:
            coanda("design", "rig.toml")
    return taken[0]
