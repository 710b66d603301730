"""What the jobs' arguments share. An error names an argument by its flag, in a script as in a terminal."""

import math
import os
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import product
from numbers import Real
from pathlib import Path
from typing import Any

from coanda.contract.errors import InputError

AnyPath = str | os.PathLike[str]
DEFAULT_OUT = Path("build")
MAX_SEED = 2**31


def check_positive(flag: str, value: float | None, of_what: str = "") -> None:
    if value is not None and not 0 < value < math.inf:
        raise InputError(f"{flag}: must be a positive number{of_what}.")


def check_seed(seed: int) -> None:
    if not (0 <= seed <= MAX_SEED and seed == int(seed)):
        raise InputError(f"--seed: must be a whole number from 0 to {MAX_SEED}.")


def check_writable(out: Path) -> None:
    """Better to learn it now than after minutes of work."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise InputError(f"--out: {out} cannot be written ({error.strerror}). Choose another folder.") from None


def check_not_inputs(outputs: Mapping[str, Iterable[AnyPath | None]], *inputs: AnyPath | None) -> None:
    """Raise if a job would write over a file that it reads, by any name. `outputs` has the paths of each flag."""
    for flag, paths in outputs.items():
        for output, source in product(filter(None, paths), filter(None, inputs)):
            with suppress(OSError):
                if Path(output).samefile(source):
                    raise InputError(f"{flag}: would replace {source}, which this command reads. Choose another name.")


def new_rig_path(rig: Path, out: Path, may_update: bool = False) -> Path:
    check_not_inputs({"--out": [None if may_update else out / "rig.toml"]}, rig)
    return out / "rig.toml"


def numbers_in(flag: str, given: object, separator: str, most: int, example: str) -> tuple[float, ...]:
    """From None, a number, a sequence, or text in which `separator` joins them."""
    parts: Any = given.split(separator) if isinstance(given, str) else [given] if isinstance(given, Real) else given
    try:
        numbers = () if parts is None else tuple(map(float, parts))
    except (TypeError, ValueError):
        numbers = (math.nan,)
    if len(numbers) > most or not all(map(math.isfinite, numbers)):
        raise InputError(f"{flag}: must be a number, or up to {most} of them, written as in {example}.")
    return numbers
