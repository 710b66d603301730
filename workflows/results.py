"""What the jobs return, and how it becomes JSON."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any, Self

from coanda.contract.errors import CheckError, CoandaError
from coanda.contract.unlisted import KeepsUnlisted


@dataclass(frozen=True)
class Result(KeepsUnlisted):
    """Its fields are a command's JSON keys. Its paths are absolute, so they outlast a change of folder."""

    @classmethod
    def of(cls, source: object, /, **given: Any) -> Self:
        """The result whose fields are those `given`, and otherwise the attributes of `source` that have their names."""
        taken = {field.name: getattr(source, field.name) for field in fields(cls) if field.name not in given}
        return cls(**taken, **given)

    def __post_init__(self, *unlisted: object) -> None:
        super().__post_init__(*unlisted)
        for name, value in vars(self).items():
            if isinstance(value, Path):
                object.__setattr__(self, name, value.resolve())


class ReportedFailure(CheckError):
    """A failed check that still has figures to give."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def plain(value: Any) -> Any:
    """The value as JSON has it: no NumPy, no paths, and null for a figure that does not exist."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Path):
        return str(value.resolve())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def plain_failure(error: CoandaError) -> dict[str, Any]:
    """Its words, after whatever figures it has."""
    return (plain(getattr(error, "result", None)) or {}) | {"error": str(error)}
