"""The rig file's tables for what stands between the rig and the FPGA: sensor, actuator, converters, second channel."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from coanda.contract.bank import MAX_ADC_LOW_SPANS
from coanda.contract.converters import ADCS, DACS, Converter
from coanda.contract.formats import CODES
from coanda.contract.second_channel import SecondChannel

from .tables import (
    MAX_ORDER,
    Choice,
    Interval,
    KeyFault,
    NonNegative,
    Number,
    Numbers,
    Pair,
    Positive,
    Table,
    Unit,
    lower_case,
)


class SensorTable(Table):
    unit: Unit = "V"
    units_per_volt: Positive = 1.0
    unforced_volts: Number = 1.65
    range_volts: Interval | None = None

    @model_validator(mode="before")
    @classmethod
    def _rests_mid_range(cls, keys: Any) -> Any:
        match keys:
            case {"range_volts": [int() | float() as low, int() | float() as high]} if math.isfinite(low + high):
                return {"unforced_volts": (low + high) / 2} | keys
        return keys

    @model_validator(mode="after")
    def _near_zero(self) -> Self:
        low, high = self.range_volts or (0.0, 1.0)
        if abs(low) > MAX_ADC_LOW_SPANS * (high - low):
            raise KeyFault(
                "range_volts", f"lies over {MAX_ADC_LOW_SPANS} times its width from 0 V. Leave the offset out"
            )
        return self


class CurveTable(Table):
    numerator: Annotated[Numbers, Field(max_length=MAX_ORDER + 1)]
    denominator: Annotated[Numbers, Field(max_length=MAX_ORDER + 1)] = [1.0]  # noqa: RUF012
    scaled_at_volts: Number | None = None

    @model_validator(mode="after")
    def _scalable(self) -> Self:
        if self.scaled_at_volts == 0:
            raise KeyFault("scaled_at_volts", "cannot be 0. Give the upper limit that [plant] was measured with")
        return self


class ActuatorTable(Table):
    limits_volts: Pair
    carrier_hz: NonNegative = 0.0
    drive_rate_hz: Positive | None = None
    ceiling_volts: Positive | None = None
    ramp_ms: NonNegative = 20.0
    max_saturated_s: Positive | None = None
    curve: CurveTable | None = None
    range_volts: Interval | None = None

    @property
    def centred(self) -> bool:
        """Whether 0 V of drive is the DAC's mid-scale."""
        return self.carrier_hz > 0 or min(self.limits_volts[0], *self.range_volts or [0.0]) < 0

    @property
    def peak_volts(self) -> float:
        return max(map(abs, self.limits_volts))

    @property
    def ceiling(self) -> float:
        return self.ceiling_volts or self.peak_volts

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.limits_volts[0] >= self.limits_volts[1]:
            raise KeyFault("limits_volts", "the lower limit is not below the upper. Write [lower, upper]")
        if self.ceiling < self.peak_volts:
            raise KeyFault("ceiling_volts", f"is below the limit of {self.peak_volts:g} V. Raise it, or remove it")
        return self

    @model_validator(mode="after")
    def _within_the_range(self) -> Self:
        if self.range_volts is None:
            return self
        low, high = self.range_volts
        if low not in (0, -high):
            raise KeyFault(
                "range_volts",
                "must start at 0 V, or lie evenly about it, because 0 V of drive is the DAC's lowest code or its "
                "middle one. Leave a fixed bias out, and give the volts from there",
            )
        if low == 0 > self.limits_volts[0] and not self.carrier_hz:
            raise KeyFault("limits_volts", "go below 0 V, where range_volts ends. Raise the lower limit")
        return self


class ConvertersTable(Table):
    adc: Choice = "ad7476a"
    dac: Choice = "ad5541a"
    adc_span_volts: Positive | None = None
    dac_span_volts: Positive | None = None

    @model_validator(mode="after")
    def _known(self) -> Self:
        for key, parts in (("adc", ADCS), ("dac", DACS)):
            if getattr(self, key) not in parts:
                raise KeyFault(key, f"{getattr(self, key)!r} has no driver. Choose from: {', '.join(parts)}")
        return self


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
