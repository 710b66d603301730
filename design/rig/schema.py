"""The rig file as a whole, and the checks that span its tables. docs/rig-file.md explains each key."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from coanda.contract.converters import ADCS, DACS
from coanda.contract.formats import CODES
from coanda.contract.parameters import Hardware
from coanda.contract.second_channel import GAIN_BITS, GAIN_FRACTION, METER, REFERENCE, SecondChannel

from .controller_table import ControllerTable
from .converter_tables import ActuatorTable, ConvertersTable, FlowMeterTable, MeterTable, ReferenceTable, SensorTable
from .plant_table import PlantTable
from .tables import MAX_DELAY_SAMPLES, KeyFault, NonNegative, Number, Pair, Positive, Table, Text

FORMAT = 1
MAX_DRIVES_PER_SAMPLE = 256


class FlowTable(Table):
    design_lpm: Positive
    range_lpm: Pair
    lpm: Annotated[list[Positive], Field(min_length=2, max_length=100)]
    relative_gain: list[Positive]
    meter: FlowMeterTable | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.lpm != sorted(set(self.lpm)):
            raise KeyFault("lpm", "does not rise. Sort the flows and give each once")
        if len(self.relative_gain) != len(self.lpm):
            raise KeyFault("relative_gain", f"does not match lpm. Give {len(self.lpm)} gains")
        low, high = self.range_lpm
        if not self.lpm[0] <= low <= high <= self.lpm[-1]:
            raise KeyFault("range_lpm", f"must be [lower, upper], within {self.lpm[0]:g} to {self.lpm[-1]:g} lpm")
        if not low <= self.design_lpm <= high:
            raise KeyFault("design_lpm", "lies outside range_lpm. Widen the range to hold it")
        return self


class DisturbanceTable(Table):
    file: Annotated[str, Field(min_length=1)]
    channel: Text | None = None


class ToneTable(Table):
    frequency_hz: Positive
    amplitude: NonNegative


class TwinTable(Table):
    tones: Annotated[list[ToneTable], Field(max_length=100)] = []  # noqa: RUF012
    turbulence_rms: NonNegative = 0.0
    sensor_noise_rms: NonNegative = 0.0
    carrier_leak_per_volt: Number = 0.0
    meter_noise_rms: NonNegative = 0.0
    meter_error: Annotated[float, Field(gt=-1, le=1)] = 0.0


def _width(ends: list[float] | None) -> float | None:
    return ends[1] - ends[0] if ends else None


class Rig(Table):
    """A rig file's contents."""

    format: int
    name: Text = "Unnamed rig"
    sample_rate_hz: Annotated[float, Field(ge=0.01, le=1e9)]
    plant: PlantTable
    sensor: SensorTable = SensorTable()
    actuator: ActuatorTable
    controller: ControllerTable
    flow: FlowTable | None = None
    meter: MeterTable | None = None
    reference: ReferenceTable = ReferenceTable()
    disturbance: DisturbanceTable | None = None
    twin: TwinTable = TwinTable()
    converters: ConvertersTable = ConvertersTable()

    @property
    def hardware(self) -> Hardware:
        actuator, parts = self.actuator, self.converters
        return Hardware(
            sample_rate_hz=float(self.sample_rate_hz),
            drives_per_sample=round((actuator.drive_rate_hz or self.sample_rate_hz) / self.sample_rate_hz),
            adc=parts.adc,
            dac=parts.dac,
            adc_span_volts=float(_width(self.sensor.range_volts) or parts.adc_span_volts or ADCS[parts.adc].span_volts),
            dac_span_volts=float(_width(actuator.range_volts) or parts.dac_span_volts or DACS[parts.dac].span_volts),
            centred=actuator.centred,
        )

    @property
    def adc_low_volts(self) -> float:
        """The sensor's voltage at the ADC's lowest code."""
        return float(self.sensor.range_volts[0]) if self.sensor.range_volts else 0.0

    @property
    def unforced_above_low_volts(self) -> float:
        return self.sensor.unforced_volts - self.adc_low_volts

    @property
    def tare(self) -> int:
        """The ADC's code at the unforced level."""
        return min(round(self.unforced_above_low_volts / self.hardware.adc_lsb_volts), CODES - 1)

    @property
    def adc_step_volts(self) -> float:
        return float(self.hardware.adc_span_volts / 2 ** ADCS[self.converters.adc].bits)

    @property
    def sensor_range(self) -> tuple[float, float]:
        """The deflections that the ADC can see, in the sensor's unit."""
        below, scale = self.unforced_above_low_volts, self.sensor.units_per_volt
        return -below * scale, (self.hardware.adc_span_volts - below) * scale

    @property
    def meters_the_flow(self) -> bool:
        """Whether the meter's reading is a flow in [flow]."""
        return bool(self.flow and self.flow.meter)

    @property
    def any_meter(self) -> MeterTable | None:
        return self.flow.meter.as_any_meter() if self.flow and self.flow.meter else self.meter

    @property
    def second_channel(self) -> SecondChannel | None:
        adc, reference = ADCS[self.converters.adc], self.reference
        if meter := self.any_meter:
            return meter.channel(METER, meter.unit, meter.units_per_volt, adc)
        if reference.source == "analogue" and reference.units_per_volt:
            return reference.channel(REFERENCE, self.sensor.unit, reference.units_per_volt, adc)
        return None

    @property
    def analogue_bounds(self) -> tuple[float, float]:
        """The references that the second channel can ask for, within their limits."""
        channel, (low, high) = self.second_channel, self.reference.limits or self.sensor_range
        assert channel
        return max(low, channel.lowest), min(high, channel.highest)

    @property
    def pulled_wire_reading(self) -> float:
        """What the second channel reads at 0 V, in its own unit."""
        table = self.any_meter or self.reference
        return -table.zero_volts * (table.units_per_volt or 0.0) + 0.0

    def check_meter_covers(self, low: float, high: float, what: str) -> None:
        channel = self.second_channel
        assert channel
        if not channel.lowest <= low <= high <= channel.highest:
            raise KeyFault(
                "flow.meter" if self.meters_the_flow else "meter",
                f"reads only {channel.lowest:.4g} to {channel.highest:.4g} {channel.unit} within the ADC's range, "
                f"which does not cover the {low:g} to {high:g} of {what}. Check its scale and its zero_volts, or "
                "divide its signal down and give the range before the divider as its range_volts",
            )

    def check_reference(self, reference: float, key: str) -> None:
        low, high = self.sensor_range
        if not low <= reference <= high:
            unit = self.sensor.unit
            raise KeyFault(key, f"{reference:g} is beyond the sensor. Choose from {low:g} to {high:g} {unit}")

    @model_validator(mode="after")
    def _rates(self) -> Self:
        actuator, hardware = self.actuator, self.hardware
        asked = actuator.drive_rate_hz or self.sample_rate_hz
        if abs(asked / hardware.sample_rate_hz - hardware.drives_per_sample) > 1e-9 or asked < self.sample_rate_hz:
            nearest = max(hardware.drive_rate_hz, self.sample_rate_hz)
            raise KeyFault("actuator.drive_rate_hz", f"is not a whole multiple of sample_rate_hz. Try {nearest:.10g}")
        dac = DACS[hardware.dac]
        allowed, advised = (
            min(rate_hz // self.sample_rate_hz, MAX_DRIVES_PER_SAMPLE)
            for rate_hz in (dac.max_rate_hz, dac.settled_rate_hz)
        )
        if actuator.drive_rate_hz and hardware.drives_per_sample > allowed >= 1:
            raise KeyFault(
                "actuator.drive_rate_hz",
                f"is too fast. The {hardware.dac} settles at up to {dac.settled_rate_hz:.0f} Hz, and a "
                f"sample takes up to {MAX_DRIVES_PER_SAMPLE} drives. "
                f"Use at most {max(advised, 1) * self.sample_rate_hz:.10g}",
            )
        if actuator.carrier_hz >= asked / 2:
            raise KeyFault(
                "actuator.carrier_hz",
                f"{actuator.carrier_hz:g} Hz is not below half the drive rate of {asked:g} Hz, so it would alias. "
                "Lower it, or raise actuator.drive_rate_hz",
            )
        return self

    @model_validator(mode="after")
    def _frequencies(self) -> Self:
        highest = {f"controller.{key}": hz for key, hz in self.controller.highest_frequencies_hz().items()}
        highest["twin.tones"] = max((tone.frequency_hz for tone in self.twin.tones), default=0.0)
        for key, hz in highest.items():
            if hz >= self.sample_rate_hz / 2:
                raise KeyFault(
                    key,
                    f"reaches {hz:g} Hz, which is not below half the sample rate, {self.sample_rate_hz / 2:g} Hz. "
                    "Lower it, or sample faster",
                )
        return self

    @model_validator(mode="after")
    def _one_second_input(self) -> Self:
        uses = {
            "flow.meter": self.meters_the_flow,
            "meter": self.meter,
            "reference": self.reference.source == "analogue",
        }
        if len(users := [key for key, used in uses.items() if used]) > 1:
            raise KeyFault(
                users[1], f"needs the ADC's second channel, which [{users[0]}] has taken. Remove one of them"
            )
        if self.flow and self.flow.meter:
            self.check_meter_covers(self.flow.range_lpm[0], self.flow.range_lpm[1], "flow.range_lpm")
        if self.controller.is_scheduled and not self.any_meter:
            raise KeyFault(
                f"controller.{self.controller.schedule_key}",
                "needs a meter to follow. Add [flow.meter] with its lpm_per_volt, or [meter] for another quantity",
            )
        return self

    @model_validator(mode="after")
    def _analogue_reference(self) -> Self:
        if not ((channel := self.second_channel) and channel.role == REFERENCE):
            return self
        for limit in self.reference.limits or ():
            self.check_reference(limit, "reference.limits")
        if self.analogue_bounds[1] - self.analogue_bounds[0] < 16 * channel.per_lsb:
            raise KeyFault(
                "reference",
                f"asks for {channel.lowest:.4g} to {channel.highest:.4g} {channel.unit} over the ADC's range, which "
                "leaves no room within its limits and the sensor's range. Check units_per_volt and zero_volts",
            )
        gain, most = (
            channel.per_lsb / self.sensor.units_per_volt / self.hardware.adc_lsb_volts,
            GAIN_BITS - GAIN_FRACTION,
        )
        if not 2.0**-most <= gain < 2**most - 1:
            raise KeyFault(
                "reference.units_per_volt",
                f"makes the input's range {gain:.3g} times the sensor's. Keep it within a factor of {2**most - 1}",
            )
        return self

    @model_validator(mode="after")
    def _one_span_each(self) -> Self:
        for table, key in (("sensor", "adc_span_volts"), ("actuator", "dac_span_volts")):
            width, span = _width(getattr(self, table).range_volts), getattr(self.converters, key)
            if width and span and not math.isclose(width, span):
                raise KeyFault(f"converters.{key}", f"is not the {width:g} V of {table}.range_volts. Remove it")
        return self

    @model_validator(mode="after")
    def _ranges(self) -> Self:
        actuator, hardware = self.actuator, self.hardware
        dac_peak = hardware.dac_span_volts / (2 if hardware.centred else 1)
        if actuator.ceiling > dac_peak:
            raise KeyFault(
                "actuator.ceiling_volts" if actuator.ceiling_volts else "actuator.limits_volts",
                f"{actuator.ceiling:g} V is beyond the DAC, which reaches {dac_peak:g} V"
                f"{' either side of mid-scale' if hardware.centred else ''}. "
                "Lower it, or give the range after your amplifier as actuator.range_volts, or its width as "
                "converters.dac_span_volts",
            )
        if (actuator.max_saturated_s or 0) > hardware.longest_saturated_s:
            raise KeyFault(
                "actuator.max_saturated_s",
                f"is more than a board can time at this sample rate. Keep it to {int(hardware.longest_saturated_s)} s",
            )
        if actuator.limits_volts[1] - actuator.limits_volts[0] < 64 * hardware.dac_lsb_volts:
            raise KeyFault("actuator.limits_volts", "span too few DAC codes. Widen them, and attenuate after the DAC")
        if not 0 <= self.unforced_above_low_volts < hardware.adc_span_volts:
            raise KeyFault(
                "sensor.unforced_volts",
                f"is beyond the ADC's {self.adc_low_volts:g} to {self.adc_low_volts + hardware.adc_span_volts:g} V. "
                "Correct it, or give the range before your level shifter as sensor.range_volts",
            )
        if self.controller.reference is not None:
            self.check_reference(self.controller.reference, "controller.reference")
        finest = hardware.adc_lsb_volts * self.sensor.units_per_volt
        widest = finest * (CODES - 1)
        if not finest <= (self.controller.tracking_band or finest) <= widest:
            raise KeyFault(
                "controller.tracking_band",
                f"is beyond what the board can judge. Choose from {1.005 * finest:.3g} to {0.995 * widest:.3g} "
                f"{self.sensor.unit}",
            )
        longest = max(
            case.delay_samples + (case.continuous.delay_s * self.sample_rate_hz if case.continuous else 0)
            for case in (self.plant, *self.plant.cases.values())
        )
        if self.flow and longest * self.flow.design_lpm / self.flow.lpm[0] > 2 * MAX_DELAY_SAMPLES:
            raise KeyFault("flow.lpm", f"gives a delay past {2 * MAX_DELAY_SAMPLES} samples. Drop the lowest flows")
        return self
