"""Notes that outlast a command, by name: what this computer last gave each board, and what a period was learnt on."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from .errors import InputError
from .files import read_text, write_atomically
from .tools import cache_folder


def recall(name: str) -> dict[str, Any]:
    with suppress(InputError, ValueError, TypeError):
        return dict(json.loads(read_text(_path(name))))
    return {}


def remember(name: str, /, **given: object) -> None:
    """Raises InputError if the cache cannot be written."""
    write_atomically(_path(name), json.dumps(recall(name) | given))


def forget(name: str) -> None:
    with suppress(OSError):
        _path(name).unlink()


def _path(name: str) -> Path:
    return cache_folder() / "notes" / f"{hashlib.sha256(os.fsencode(name)).hexdigest()[:32]}.json"
