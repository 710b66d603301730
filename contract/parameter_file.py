"""The parameter file: Parameters as versioned JSON with a checksum. A stored design holds the same keys."""

import json
import math
import os
import re
from collections.abc import Container
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from . import format_1, formats
from .bank import MAX_ADC_LOW_SPANS, MAX_UNIT_BYTES, parameters_id
from .checked_json import checked_body, checked_text, looks_like_json, reporting_damage, require
from .converters import ADCS, DACS
from .errors import InputError
from .files import MAX_TEXT_BYTES, as_path, read_text, too_large, write_atomically
from .formats import CODES, signed_range
from .microprogram import CONDITIONAL, MAX_LINE_DELAY, MAX_TERMS, WORDS, Port, Term, microprogram_fault
from .parameters import BLOCK_BITS, Hardware, Parameters, Settings
from .ramp import LONGEST_RAMP_SAMPLES
from .second_channel import (
    CELLS,
    GAIN_BITS,
    LOOKUP_BITS,
    MAX_PAD,
    METER,
    POINTS,
    REFERENCE,
    SLOTS,
    AnalogueScale,
    GainTable,
    SecondChannel,
)

FORMAT, DESIGN_FORMAT = 2, 2
MAX_DESIGN_BYTES = 64 << 20  # it holds the measured responses

_DESIGN_MARK = re.compile(r'"kind"\s*:\s*"design"')
_SETTING_RANGES = {
    "low": signed_range(formats.CONTROL_BITS),
    "high": signed_range(formats.CONTROL_BITS),
    "carrier_step": range(1 << formats.PHASE_BITS - 1),
    "use_table": range(2),
    "line_delay": range(MAX_LINE_DELAY + 1),
    "ramp_step": range(CODES),
    "reference": signed_range(formats.LEVEL_BITS),
    "tolerance": range(CODES),
    "ramp_samples": range(LONGEST_RAMP_SAMPLES + 1),
}
_TERM_RANGES = (
    {*range(max(Port) + 1), *range(CONDITIONAL, CONDITIONAL + WORDS)},
    range(WORDS),
    signed_range(formats.WORD_BITS),
    range(4),
    range(2),
    range(1 << LOOKUP_BITS),
)
_ENTRY_RANGES = (signed_range(formats.TABLE_BASE_BITS), signed_range(formats.TABLE_RISE_BITS))
_SECOND_PARTS = {"second": SecondChannel, "gain_table": GainTable, "analogue": AnalogueScale}


class ControllerFile(NamedTuple):
    """A rig file, a parameter file or a stored design."""

    name: str
    text: str
    folder: Path  # where its relative paths start from

    @property
    def is_json(self) -> bool:
        return looks_like_json(self.text, self.name)


class HasStoredDesign(Protocol):
    @property
    def stored(self) -> ControllerFile | None: ...


AnyController = str | os.PathLike[str] | ControllerFile | HasStoredDesign


@dataclass(frozen=True)
class Loadable:
    """What a board needs of a parameter file or of a stored design."""

    parameters: Parameters
    warnings: list[str] = field(default_factory=list)
    design: dict[str, Any] | None = None  # a stored design's keys, which design/controller/design_file.py reads
    converted: bool = False  # from format 1

    def check_flow(self, flow_lpm: float | None) -> None:
        """A finished design cannot be made for another flow."""
        if flow_lpm is None or (self.design and self.design["flow_lpm"] == flow_lpm):
            return
        made_for = self.design and self.design["flow_lpm"]
        holds = f"a design for {made_for:g} lpm" if made_for else "a finished design"
        raise InputError(f"--flow: this file holds {holds}. Leave --flow out, or give the rig file instead.")


def write_parameters(parameters: Parameters, path: str | os.PathLike[str]) -> Path:
    """Write a parameter file, atomically."""
    return write_atomically(Path(path), checked_text({"format": FORMAT, **parameter_keys(parameters)}))


def parameter_keys(parameters: Parameters) -> dict[str, Any]:
    """The parameters as JSON. What a rig does not use is left out."""
    unused = [each.name for each in fields(parameters) if getattr(parameters, each.name) == each.default]
    keys = {key: value for key, value in asdict(parameters).items() if key not in unused}
    return keys | {name: [term if term.lookup else term[:-1] for term in keys[name]] for name in ("step", "hold")}


def read_parameters(path: AnyController) -> Parameters:
    """The parameters in a parameter file or a stored design. One that is damaged or of a later format is refused."""
    file = read_controller(path, "path")
    return parse_loadable(file.text, file.name).parameters


def read_controller(source: AnyController, argument: str) -> ControllerFile:
    """A design's result gives its own text, since a later design may have replaced its file."""
    if isinstance(stored := getattr(source, "stored", source), ControllerFile):
        return stored
    path = as_path(source, argument, "a file's path, or the result of workflows.design")
    text = read_text(path, MAX_DESIGN_BYTES if path.suffix.lower() == ".json" else MAX_TEXT_BYTES)
    if len(text) > MAX_TEXT_BYTES and not _DESIGN_MARK.search(text):  # only a stored design may be large
        raise too_large(path, MAX_TEXT_BYTES)
    return ControllerFile(str(path), text, path.parent)


def parse_loadable(text: str, source: str) -> Loadable:
    is_design = bool(_DESIGN_MARK.search(text))  # so that one which is cut short is still named rightly
    with reporting_damage(source, "stored design" if is_design else "parameter file"):
        body = checked_body(whole := json.loads(text), source, DESIGN_FORMAT if is_design else FORMAT)
        keys, warnings = (body["parameters"], list(map(str, body["warnings"]))) if is_design else (body, [])
        parameters = _parameters_of(keys)
        if is_design:
            require(body["parameters_id"] == parameters_id(parameters), "its parameters_id is not its parameters'")
            require(isinstance(body["flow_lpm"], int | float | None), "flow_lpm is not a number")
        if converted := whole["format"] == 1:
            parameters = format_1.converted(parameters, keys["settings"], warnings)
            warnings += [] if keys["settings"].get("ramp_samples") else [format_1.NO_LAG]
        return Loadable(parameters, warnings, body if is_design else None, converted)


def _parameters_of(body: Any) -> Parameters:
    parameters = Parameters(
        **body
        | {
            "hardware": Hardware(**body["hardware"]),
            "settings": Settings(**body["settings"]),
            "step": tuple(Term(*term) for term in body["step"]),
            "hold": tuple(Term(*term) for term in body["hold"]),
            "table": tuple((base, rise) for base, rise in body["table"]),
        }
        | {key: kind(**_with_tuples(body[key])) for key, kind in _SECOND_PARTS.items() if body.get(key) is not None}
    )
    _check(parameters)
    _check_second_channel(parameters)
    return parameters


def _with_tuples(keys: Any) -> Any:
    return {key: tuple(map(tuple, value)) if isinstance(value, list) else value for key, value in dict(keys).items()}


def _within(value: object, allowed: Container[int]) -> bool:
    return isinstance(value, int) and int(value) in allowed


def _check(parameters: Parameters) -> None:
    hardware, settings = parameters.hardware, parameters.settings
    require(isinstance(parameters.name, str) and isinstance(parameters.unit, str), "name or unit is not text")
    require(isinstance(parameters.hazard, str | None), "hazard is not text")
    require(len(parameters.unit.encode()) <= MAX_UNIT_BYTES, "the unit is too long")
    require(hardware.adc in ADCS and hardware.dac in DACS, "it names an unknown converter")
    scales = (hardware.sample_rate_hz, hardware.adc_span_volts, hardware.dac_span_volts, parameters.units_per_volt)
    require(all(math.isfinite(scale) and scale > 0 for scale in scales), "a rate or scale is not positive")
    require(_within(hardware.drives_per_sample, range(1, CODES)), "drives_per_sample is out of range")
    for name in ("ceiling", "tare"):
        require(_within(getattr(parameters, name), range(CODES)), f"{name} is out of range")
    furthest = MAX_ADC_LOW_SPANS * CODES
    require(_within(parameters.adc_low, range(-furthest, furthest + 1)), "adc_low is out of range")
    require(_within(parameters.block_bits, BLOCK_BITS), "block_bits is out of range")
    for name, allowed in _SETTING_RANGES.items():
        require(_within(getattr(settings, name), allowed), f"settings.{name} is out of range")
    require(0 < settings.max_saturated_s <= hardware.longest_saturated_s, "settings.max_saturated_s is out of range")
    require(settings.low < settings.high, "its limits are not in order")
    require(len(parameters.step) + len(parameters.hold) <= MAX_TERMS, "its microprograms are too long")
    for terms in (parameters.step, parameters.hold):
        require(all(all(map(_within, term, _TERM_RANGES)) for term in terms), "a term is out of range")
        fault = microprogram_fault(terms)
        require(fault is None, str(fault))
    require(len(parameters.table) == formats.TABLE_ENTRIES, "its table has the wrong length")
    require(all(all(map(_within, row, _ENTRY_RANGES)) for row in parameters.table), "its table is out of range")


def _check_second_channel(parameters: Parameters) -> None:
    second, table, analogue = parameters.second, parameters.gain_table, parameters.analogue
    role = second.role if second else None
    require(bool(analogue) == (role == REFERENCE) and (role == METER or not table), "its second channel is not whole")
    if second:
        require(role in (METER, REFERENCE), "its second channel has an unknown role")
        require(isinstance(second.unit, str) and len(second.unit.encode()) <= MAX_UNIT_BYTES, "a unit is too long")
        require(math.isfinite(second.lowest) and 0 < second.per_lsb < math.inf, "a scale is not positive")
    looks_up = any(term.lookup or term.source == Port.PADDED for term in parameters.step + parameters.hold)
    require(table or not looks_up, "its gain table is missing")
    ranges: list[tuple[object, range]] = []
    if table:
        require([len(point) for point in table.mantissas] == [SLOTS] * POINTS, "its gain table has the wrong size")
        require([len(cell) for cell in table.delays] == [2] * CELLS, "its table of delays has the wrong size")
        ranges += [(table.first_code, range(CODES)), (table.scale, range(1, CODES))]
        ranges += [(each, signed_range(formats.WORD_BITS)) for point in table.mantissas for each in point]
        for delay, pad in table.delays:
            ranges += [(delay, range(MAX_LINE_DELAY + 1)), (pad, range(MAX_PAD + 1))]
    if analogue:
        ranges += [(analogue.first_code, range(CODES)), (analogue.last_code, range(analogue.first_code, CODES))]
        ranges += [(analogue.first_reference, signed_range(formats.LEVEL_BITS)), (analogue.gain, range(1 << GAIN_BITS))]
    require(all(_within(*each) for each in ranges), "a number for its second channel is out of range")
