"""Labels, which say what is in another file and where it came from. A released CSV has no room for that itself."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from .errors import InputError
from .files import LABEL_ENDING, file_digest, read_text, write_atomically

FORMAT = 1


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


@cache
def version() -> str:
    try:
        return metadata.version("coanda")
    except metadata.PackageNotFoundError:  # run from a folder that was never installed
        return "unknown"


def now() -> str:
    """The local date and time in ISO 8601, with the offset from UTC."""
    return datetime.now().astimezone().isoformat(timespec="seconds")


@dataclass(frozen=True, kw_only=True)
class Origin:
    """How things stood at the start of a capture or a measurement."""

    date: str = field(default_factory=now)
    version: str = field(default_factory=version)
    parameters_id: str
    name: str  # the rig's
    unit: str
    tare_v: float
    reference: float  # in `unit`
    meter: float | None = None  # its mean reading, if a period is played on a board that has one

    @classmethod
    def among(cls, keys: dict[str, Any]) -> "Origin | None":
        """None unless the keys hold a whole one."""
        found: dict[str, Any] = {each.name: keys.get(each.name) for each in fields(cls)}
        kinds: dict[str, Any] = {each.name: each.type for each in fields(cls)}
        whole = all(isinstance(found[name], kind if kind is str else kind | int) for name, kind in kinds.items())
        return cls(**found) if whole else None


def origin_path(file: Path) -> Path:
    return file.with_name(file.name + LABEL_ENDING)


def write_origin(file: Path, origin: Origin, growing: bool = False) -> None:
    write_label(origin_path(file), file, {"format": FORMAT, **asdict(origin)}, growing)


def read_origin(file: Path, even_if_changed: bool = False) -> Origin | None:
    """The file's origin, or None if its label is missing, damaged, of a later format or another file's."""
    keys = read_label(origin_path(file), None if even_if_changed else file) or {}
    return Origin.among(keys) if keys.get("format") == FORMAT else None
