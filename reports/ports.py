"""The page that goes with the exported Verilog."""

import re

from amaranth import Shape
from amaranth.lib.wiring import In

from coanda.contract.bank import parameters_id
from coanda.contract.parameters import Parameters
from coanda.contract.second_channel import GAIN_FRACTION
from coanda.hdl.core.carrier import Carrier
from coanda.hdl.core.datapath import AMPLITUDE_LATENCY, LATENCY, ports_of
from coanda.hdl.verilog import CORE_MODULE


def _text(text: str) -> str:
    """Users' words, safe from both Markdown and HTML."""
    return re.sub(r"[^\w ,.%/°-]|_", lambda found: f"&#{ord(found[0])};", text)


def ports_page(parameters: Parameters) -> str:
    hardware, unit = parameters.hardware, _text(parameters.unit)
    rows = []
    for name, (member, meaning) in ports_of(parameters).items():
        shape = Shape.cast(member.shape)
        rows.append(
            f"| `{name}` | {'in' if member.flow == In else 'out'} | {shape.width}"
            f"{', signed' if shape.signed else ''} | {meaning} |"
        )
    ports = "\n".join(rows)
    extra_drives = (
        "Tie `drive_strobe` low."
        if hardware.drives_per_sample == 1
        else f"Pulse `drive_strobe` at {hardware.drive_rate_hz:.10g} Hz, "
        f"so that one pulse falls {AMPLITUDE_LATENCY} clocks "
        f"after each `sample`. Pulses must be at least {Carrier.SPACING} clocks apart."
    )
    meter = parameters.second if parameters.has_meter else None
    second = (
        f"\n| The meter's reading | {meter.lowest:.9g} + {meter.per_lsb:.9g} × `second_code`, in {_text(meter.unit)} |"
        if meter
        else ""
    )
    if scale := parameters.analogue:
        second = (
            f"\n| `reference` for a code from the second channel, held from {scale.first_code} to {scale.last_code} | "
            f"{scale.first_reference} + {scale.gain / (1 << GAIN_FRACTION):.9g} × (code − {scale.first_code}) |"
        )
    return f"""# `{CORE_MODULE}`

The controller for "{_text(parameters.name)}", with parameters {parameters_id(parameters)} built in.

## Timing

- Pulse `sample` at {hardware.sample_rate_hz:.10g} Hz, at least {parameters.clocks_per_sample} clocks apart.
- `drive_valid` follows each `sample` by {LATENCY} clocks.
- {extra_drives}
- Tie any input that you do not use low. `run` must be high for the drive to be anything but zero.

## Scaling

| Quantity | Value |
| --- | --- |
| One ADC LSB | {hardware.adc_lsb_volts:.9g} V, or {hardware.adc_lsb_volts * parameters.units_per_volt:.9g} {unit} |
| One DAC LSB | {hardware.dac_lsb_volts:.9g} V |
| `tare` for the rig file's unforced level | {parameters.tare} |
| `reference` for the rig file's reference | {parameters.settings.reference} |
| The code for a 16-bit DAC | {"`drive` + 32768" if hardware.centred else "`drive`"} |
| The largest `drive` | {parameters.ceiling} |
| The carrier | {f"{parameters.carrier_hz:.9g} Hz" if parameters.carrier_hz else "none"} |{second}

## Ports

| Port | Direction | Bits | Meaning |
| --- | --- | --- | --- |
| `clk` | in | 1 | Everything happens on its rising edge. |
| `rst` | in | 1 | Synchronous, active high. It silences the drive, and keeps the parameters. |
{ports}
"""
