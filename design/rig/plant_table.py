"""The rig file's [plant], in each of its forms."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from .tables import (
    MAX_DELAY_SAMPLES,
    MAX_PLANT_ORDER,
    NonNegative,
    Number,
    Numbers,
    Pair,
    Polynomial,
    Scalar,
    Table,
    Text,
    Vector,
)

MAX_CASES = 12
FORM_KEYS = ("numerator", "denominator", "a", "b", "c", "d", "continuous")


def _root(value: Any) -> Any:
    """A number, a pair of its real and imaginary parts, or text such as "-1+2j"."""
    if isinstance(value, str):
        try:
            value = complex(value.replace(" ", "").replace("i", "j"))
        except ValueError:
            raise ValueError(f"{value[:40]!r} is not a number. Write [real, imaginary]") from None
    return [value.real, value.imag] if type(value) in (int, float, complex) else value


Roots = Annotated[list[Annotated[Pair, BeforeValidator(_root)]], Field(max_length=MAX_PLANT_ORDER)]
Matrix = Annotated[list[Numbers], Field(min_length=1)]


class ModeTable(Table):
    """gain / (s^2 + 2 damping w s + w^2), where w = 2 pi frequency_hz."""

    frequency_hz: NonNegative
    damping: Number
    gain: Number


class ContinuousTable(Table):
    numerator: Polynomial | None = None
    denominator: Polynomial | None = None
    zeros: Roots = []  # noqa: RUF012
    poles: Roots | None = None
    gain: Number | None = None
    modes: Annotated[list[ModeTable], Field(min_length=1, max_length=MAX_PLANT_ORDER // 2)] | None = None
    a: Matrix | None = None
    b: Vector | None = None
    c: Vector | None = None
    d: Scalar = [0.0]  # noqa: RUF012
    delay_s: NonNegative = 0.0

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        needed: tuple[str, ...]
        optional: tuple[str, ...]
        if self.modes is not None:
            form, needed, optional = "modes", ("modes",), ("gain",)
        elif self.a is not None:
            form, needed, optional = "a, b, c and d", ("a", "b", "c"), ("d",)
        elif self.model_fields_set & {"zeros", "poles"}:
            form, needed, optional = "zeros, poles and a gain", ("poles", "gain"), ("zeros",)
        else:
            form, needed, optional = "a transfer function", ("numerator", "denominator"), ()
        self.require(needed, "Give numerator and denominator; or zeros, poles and gain; or modes; or a, b, c and d")
        others = tuple(key for key in type(self).model_fields if key not in (*needed, *optional, "delay_s"))
        self.forbid(others, f"the plant is given as {form}")
        if self.a is not None:
            self.check_matrices(MAX_PLANT_ORDER)
        return self


class CaseTable(Table):
    numerator: Numbers | None = None
    denominator: Numbers | None = None
    a: Matrix | None = None
    b: Vector | None = None
    c: Vector | None = None
    d: Scalar = [0.0]  # noqa: RUF012
    continuous: ContinuousTable | None = None
    delay_samples: Annotated[int, Field(ge=0, le=MAX_DELAY_SAMPLES)] = 0
    unstable: bool = False
    response: Annotated[str, Field(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")] | None = None
    response_points: Annotated[int, Field(ge=1)] | None = None
    at: Number | None = None  # what the meter reads with this plant

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        forms = "Give numerator and denominator; or a, b, c and d; or a `continuous` table"
        if self.continuous is not None:
            self.forbid(FORM_KEYS[:-1], "the plant is given in its `continuous` table")
        elif self.a is None:
            self.require(("numerator", "denominator"), forms)
            self.forbid(("b", "c", "d"), "the plant is given as a transfer function")
        else:
            self.forbid(("numerator", "denominator"), "the plant is given as a, b, c and d")
            self.require(("b", "c"), forms)
            self.check_matrices(MAX_PLANT_ORDER)
        return self


class PlantTable(CaseTable):
    cases: Annotated[dict[Text, CaseTable], Field(max_length=MAX_CASES)] = {}  # noqa: RUF012

    def case(self, name: str | None) -> CaseTable:
        """The case of this name. None stands for [plant] itself."""
        return self if name is None else self.cases[name]
