"""A label: a JSON file that says what is in another file. Its digest shows whether it still belongs to that one."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from .errors import InputError
from .files import file_digest, read_text, write_atomically


def write_label(label: Path, file: Path, keys: dict[str, Any], growing: bool = False) -> None:
    """A file that is still `growing` has no digest yet."""
    write_atomically(label, json.dumps(keys | {"sha256": None if growing else file_digest(file)}) + "\n")


def read_label(label: Path, file: Path | None) -> dict[str, Any] | None:
    """The label's keys, or None if it is missing, damaged or another file's than `file`."""
    with suppress(InputError, OSError, ValueError, KeyError, TypeError, RecursionError):
        keys = json.loads(read_text(label))
        if file is None or keys["sha256"] is None or keys["sha256"] == file_digest(file):
            return dict(keys)
    return None
