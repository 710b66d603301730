"""What the rig file's tables share: kinds of value, and faults that name a key."""

import unicodedata
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from coanda.contract.bank import MAX_UNIT_BYTES

MAX_PLANT_ORDER = 60
MAX_TEXT = 200
MAX_ORDER = 12  # of a fit, of a curve, and of the copy of the plant that a controller holds
MAX_DELAY_SAMPLES = 1000


class KeyFault(ValueError):
    """A fault that needs several keys to see. `key` is the one to change, relative to its table."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def _one_line(text: str) -> str:
    if any(unicodedata.category(character) == "Cc" for character in text):
        raise ValueError("holds a control character. Keep it to one line of plain text")
    return text


def _short(unit: str) -> str:
    if len(unit.encode()) > MAX_UNIT_BYTES:
        raise ValueError(f"is longer than {MAX_UNIT_BYTES} bytes. Use its symbol")
    return unit


def _flat(value: Any) -> Any:
    """A plain list, from a row or a column written as a matrix, or from a bare number."""
    if isinstance(value, list) and value and all(isinstance(row, list) for row in value):
        if len(value) > 1 and any(len(row) != 1 for row in value):
            raise ValueError("must be one row or one column. coanda controls one input and one output")
        return [item for row in value for item in row]
    return value if isinstance(value, list) else [value]


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Number = Annotated[float, Field(ge=-1e100, le=1e100)]
Positive = Annotated[float, Field(gt=0, le=1e100)]
NonNegative = Annotated[float, Field(ge=0, le=1e100)]
Text = Annotated[str, Field(max_length=MAX_TEXT), AfterValidator(_one_line)]
Unit = Annotated[Text, AfterValidator(_short)]
Choice = Annotated[str, BeforeValidator(lower_case)]
Numbers = Annotated[list[Number], Field(min_length=1, max_length=MAX_DELAY_SAMPLES)]
Vector = Annotated[Numbers, BeforeValidator(_flat)]
Polynomial = Annotated[  # in s, where the coefficients of a high order are vast
    list[Annotated[float, Field(ge=-1e300, le=1e300)]],
    Field(min_length=1, max_length=MAX_DELAY_SAMPLES),
    BeforeValidator(_flat),
]
VectorOrEmpty = Annotated[list[Number], Field(max_length=MAX_DELAY_SAMPLES), BeforeValidator(_flat)]
Scalar = Annotated[Vector, Field(max_length=1)]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]


def _rising(ends: list[float]) -> list[float]:
    if ends[0] >= ends[1]:
        raise ValueError("the lower end is not below the upper. Write [lower, upper]")
    return ends


Interval = Annotated[Pair, AfterValidator(_rising)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    def require(self, keys: tuple[str, ...], reason: str) -> None:
        for key in keys:
            if getattr(self, key) is None:
                raise KeyFault(key, f"is missing. {reason}")

    def forbid(self, keys: tuple[str, ...], reason: str) -> None:
        for key in keys:
            if key in self.model_fields_set:
                raise KeyFault(key, f"does not apply, because {reason}. Remove it")

    def check_matrices(self, most_states: int) -> None:
        """Of a table whose a, b and c are given."""
        a, b, c = (getattr(self, key) for key in "abc")
        if len(a) > most_states or any(len(row) != len(a) for row in a):
            raise KeyFault("a", f"must be square, with 1 to {most_states} rows. Check its rows, or reduce the model")
        for key, vector in (("b", b), ("c", c)):
            if len(vector) != len(a):
                raise KeyFault(key, f"does not match a. Give {len(a)} numbers")
