"""What every result shares: a description, a short repr, a view in a notebook, and its JSON."""

import math
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar

from .blocks import Blocks, Table
from .errors import CheckError, CoandaError

if TYPE_CHECKING:
    _Kind = TypeVar("_Kind")
    Unlisted = Annotated[_Kind, "unlisted"]
else:
    Unlisted = InitVar

_REPR_CHARACTERS = 160


@dataclass(frozen=True)
class KeepsUnlisted:
    """An `Unlisted` argument is an attribute that `replace` carries over, and that `fields` and `asdict` leave out.

    Scripts turn results into JSON with `dataclasses.asdict`, so a released class cannot gain a field that holds a
    matrix or a function.
    """

    def __post_init__(self, *unlisted: object) -> None:
        names = [name for name, declared in self.__dataclass_fields__.items() if isinstance(declared.type, InitVar)]
        for name, value in zip(names, unlisted, strict=True):
            object.__setattr__(self, name, value)


class Described:
    """A dataclass that shows itself. Without a description of its own, that is a table of its simple fields."""

    # A class below reports/ cannot import its description from there, so it names it, as "module:function".
    described_by: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        cls.__repr__ = Described.__repr__  # type: ignore[method-assign]  # or `dataclass` would write one with every array

    def describe(self) -> Blocks:
        if self.described_by:
            return pkgutil.resolve_name(f"coanda.reports.{self.described_by}")(self)
        return iter([Table((), list(self._simple_fields().items()))])

    @property
    def files(self) -> dict[str, Path]:
        """The files that it names, by their labels."""
        paths = {name: value for name, value in vars(self).items() if isinstance(value, Path)}
        return {name.replace("_", " ").capitalize(): path for name, path in paths.items()}

    def __repr__(self) -> str:
        shown = [f"{name}={text}" for name, text in self._simple_fields().items()]
        while len(", ".join(shown)) > _REPR_CHARACTERS:
            shown[-2:] = ["..."]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _repr_html_(self) -> str:
        return str(pkgutil.resolve_name("coanda.reports.html:for_a_notebook")(self))

    def _simple_fields(self: Any) -> dict[str, str]:
        texts = {each.name: _brief(getattr(self, each.name)) for each in fields(self)}
        return {name: text for name, text in texts.items() if text}


def _brief(value: object) -> str | None:
    if isinstance(value, float):
        return f"{value:.4g}"
    if isinstance(value, int | str | Path):
        return repr(value.name if isinstance(value, Path) else value)
    return f"<{size} values>" if (size := getattr(value, "size", None)) is not None else None


class Columns(Described, dict[str, Any]):
    """A dataclass of arrays of one length. It is also a dict of them, so `pandas.DataFrame` takes it as it is."""

    described_by = "records:columns_page"

    def __post_init__(self) -> None:
        self.update({name: column for name, column in vars(self).items() if column is not None})


@dataclass(frozen=True)
class Result(KeepsUnlisted, Described):
    """What a job returns. Its fields are a command's JSON keys, and its paths are absolute."""

    # The description of a result that needs more than its fields, such as the data behind a plot.
    page: Unlisted[Callable[[], Blocks] | None] = field(default=None, kw_only=True)

    @classmethod
    def of(cls, source: object, /, **given: Any) -> Self:
        """The result whose fields are those `given`, and otherwise the attributes of `source` that have their names."""
        taken = {each.name: getattr(source, each.name) for each in fields(cls) if each.name not in given}
        return cls(**taken, **given)

    def __post_init__(self, *unlisted: object) -> None:
        super().__post_init__(*unlisted)
        for name, value in vars(self).items():
            if isinstance(value, Path):
                object.__setattr__(self, name, value.resolve())

    def describe(self) -> Blocks:
        return self.page() if self.page else super().describe()

    @property
    def why_failed(self) -> str | None:
        """The error that its command ends with, if a check failed."""
        return getattr(self, "failure", None)


class ReportedFailure(CheckError):
    """A failed check that still has figures to give."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


def plain(value: Any) -> Any:
    """The value as JSON has it: no NumPy, no paths, and null for a figure that does not exist."""
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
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
