"""Where a result came from. A released CSV has no room for that, so it goes in a label beside the file."""

from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from .labels import read_label, write_label

FORMAT = 1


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


def origin_path(file: Path) -> Path:
    return file.with_name(f"{file.name}.origin.json")


def write_origin(file: Path, origin: Origin, growing: bool = False) -> None:
    write_label(origin_path(file), file, {"format": FORMAT, **asdict(origin)}, growing)


def read_origin(file: Path) -> Origin | None:
    """The file's origin, or None if its label is missing, damaged, of a later format or another file's."""
    keys = read_label(origin_path(file), file) or {}
    found: dict[str, Any] = {each.name: keys.get(each.name) for each in fields(Origin)}
    whole = all(isinstance(found[each.name], str if each.type is str else int | float) for each in fields(Origin))
    return Origin(**found) if whole and keys.get("format") == FORMAT else None
