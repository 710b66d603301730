"""The rig file's tables for the ADC's second channel: [flow.meter], [meter] and [reference]."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from coanda.contract.converters import Converter
from coanda.contract.formats import CODES
from coanda.contract.second_channel import SecondChannel

from .tables import Interval, NonNegative, Number, Positive, Table, Unit, lower_case


class SecondInputTable(Table):
    zero_volts: Number = 0.0
    range_volts: Interval | None = None

    def channel(self, role: str, unit: str, units_per_volt: float, adc: Converter) -> SecondChannel:
        low, high = self.range_volts or (0.0, adc.span_volts)
        return SecondChannel(
            role, unit, float((low - self.zero_volts) * units_per_volt), (high - low) * units_per_volt / CODES
        )


class MeterTable(SecondInputTable):
    unit: Unit = "V"
    units_per_volt: Positive = 1.0
    lag_s: NonNegative = 0.0


class FlowMeterTable(SecondInputTable):
    lpm_per_volt: Positive
    lag_s: NonNegative = 0.0

    def as_any_meter(self) -> MeterTable:
        shared = self.model_dump(exclude={"lpm_per_volt"}, exclude_unset=True)
        return MeterTable(unit="lpm", units_per_volt=self.lpm_per_volt, **shared)


def _either_spelling(value: Any) -> Any:
    return "analogue" if lower_case(value) == "analog" else lower_case(value)


class ReferenceTable(SecondInputTable):
    source: Annotated[Literal["host", "analogue"], BeforeValidator(_either_spelling)] = "host"
    units_per_volt: Positive | None = None
    limits: Interval | None = None

    @model_validator(mode="before")
    @classmethod
    def _not_a_level(cls, keys: Any) -> Any:
        if isinstance(keys, int | float):
            raise ValueError("is the name of a table here. If this is the level to start at, move it to [controller]")
        return keys

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        if self.source == "analogue":
            self.require(("units_per_volt",), "Give the reference, in the sensor's unit, that each volt asks for")
        return self
