"""What the jobs' arguments share. An error names an argument by its flag, in a script as in a terminal."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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


def new_rig_path(rig: Path, out: Path, only_adds: bool = False) -> Path:
    path = out / "rig.toml"
    if not only_adds and path.exists() and rig.exists() and path.samefile(rig):
        raise InputError(f"--out: the new rig file would replace {rig}. Choose another folder.")
    return path


@contextmanager
def unless_asked_for(out: Path, warnings: list[str]) -> Iterator[None]:
    """Whoever named no folder wanted the figures, so a file that cannot be written is only a warning."""
    try:
        yield
    except InputError as error:
        if out != DEFAULT_OUT:
            raise
        warnings.append(str(error))
