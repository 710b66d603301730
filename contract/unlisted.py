"""Arguments of a frozen dataclass that it keeps, but does not list.

Scripts turn results into JSON with `dataclasses.asdict`, so a released class cannot gain a field that holds a path or
a matrix. An `Unlisted` argument is an attribute that `replace` carries over, and that `fields` and `asdict` leave out.
"""

from dataclasses import InitVar, dataclass
from typing import TYPE_CHECKING, Annotated, TypeVar

if TYPE_CHECKING:
    _Kind = TypeVar("_Kind")
    Unlisted = Annotated[_Kind, "unlisted"]
else:
    Unlisted = InitVar


@dataclass(frozen=True)
class KeepsUnlisted:
    def __post_init__(self, *unlisted: object) -> None:
        names = [name for name, declared in self.__dataclass_fields__.items() if isinstance(declared.type, InitVar)]
        for name, value in zip(names, unlisted, strict=True):
            object.__setattr__(self, name, value)
