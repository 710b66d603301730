"""JSON with a format version and a checksum, as a parameter file and a stored design are."""

import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .errors import InputError


def looks_like_json(text: str, name: str) -> bool:
    return name.lower().endswith(".json") or text.lstrip().startswith("{")


def checked_text(body: dict[str, Any]) -> str:
    """`body` as JSON, with its checksum."""
    text = json.dumps(body | {"checksum": _checksum(body)}, indent=1)
    # One row of numbers a line.
    return re.sub(r'\[\n[^]["]*\]', lambda row: " ".join(row[0].split()), text) + "\n"


def checked_body(body: Any, source: str, latest_format: int) -> dict[str, Any]:
    """The keys of parsed JSON besides its format and its checksum. Call it inside `reporting_damage`."""
    require(isinstance(body, dict) and "format" in body, "it has no format version")
    if body["format"] not in range(1, latest_format + 1):
        raise InputError(
            f"{source}: format: is {body['format']!r}, and this coanda reads up to format {latest_format}. "
            "Upgrade coanda, or run `coanda design` again."
        )
    summed = {key: value for key, value in body.items() if key != "checksum"}
    require(body.get("checksum") == _checksum(summed), "its checksum does not match its contents, as after an edit")
    return {key: value for key, value in summed.items() if key != "format"}


@contextmanager
def reporting_damage(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, RecursionError, OverflowError) as error:
        raise InputError(f"{source}: is a damaged {kind}: {error}. Run `coanda design` to write it again.") from None


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _checksum(body: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(_plain(body), sort_keys=True).encode()):08x}"


def _plain(value: Any) -> Any:
    """The value with whole floats as integers. Tools that re-save JSON may write 500.0 as 500, which is no damage."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value
