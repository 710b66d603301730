"""How long the robust design and `reproduce` take."""

import tempfile

from common import EXAMPLES, Row, command, example, stopwatch

from coanda.design import design_controller


def run() -> list[Row]:
    rig = example("robust").design.rig
    with stopwatch() as taken:
        design_controller(rig)
    with tempfile.TemporaryDirectory() as folder:
        design, reproduce = (
            command(*words, "--out", folder).seconds for words in (("design", EXAMPLES / "robust.toml"), ("reproduce",))
        )
    return [
        Row(
            "Robust design alone; `design` with its report",
            f"{taken[0]:.1f}; {design:.0f} s",
            "under a minute",
            design < 60,
        ),
        Row("`reproduce`", f"{reproduce:.0f} s", "under 5 minutes", reproduce < 300),
    ]
