"""The parameter file: Parameters as versioned JSON with a checksum."""

import json
import math
import os
import re
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

from . import formats
from .bank import MAX_UNIT_BYTES
from .converters import ADCS, DACS
from .errors import InputError
from .files import read_text, write_atomically
from .formats import CODES, signed_range
from .parameters import Hardware, Parameters, Settings
from .ramp import LONGEST_RAMP_SAMPLES
from .schedule import MAX_LINE_DELAY, MAX_TERMS, WORDS, Port, Term, schedule_fault

FORMAT = 1
BLOCK_BITS = range(4, 16)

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
_TERM_RANGES = (range(max(Port) + 1), range(WORDS), signed_range(formats.WORD_BITS), range(4), range(2))
_ENTRY_RANGES = (signed_range(formats.TABLE_BASE_BITS), signed_range(formats.TABLE_RISE_BITS))


def write_parameters(parameters: Parameters, path: str | os.PathLike[str]) -> Path:
    """Write a parameter file, atomically."""
    body = {"format": FORMAT, **asdict(parameters)}
    text = json.dumps(body | {"checksum": _checksum(body)}, indent=1)
    # One term or table entry a line.
    text = re.sub(r"\[\n[^][]*\]", lambda row: " ".join(row[0].split()), text)
    return write_atomically(Path(path), text + "\n")


def read_parameters(path: str | os.PathLike[str]) -> Parameters:
    """Read a parameter file, refusing one that is damaged or of a later format."""
    return parse_parameters(read_text(Path(path)), str(path))


def parse_parameters(text: str, source: str) -> Parameters:
    try:
        body = json.loads(text)
        _require(isinstance(body, dict) and "format" in body, "it has no format version")
        if body["format"] != FORMAT:
            raise InputError(
                f"{source}: format: is {body['format']!r}, and this coanda reads format {FORMAT}. "
                "Upgrade coanda, or run `coanda design` again."
            )
        _require(body.pop("checksum", None) == _checksum(body), "its checksum does not match its contents")
        del body["format"]
        parameters = Parameters(
            **body
            | {
                "hardware": Hardware(**body["hardware"]),
                "settings": Settings(**body["settings"]),
                "step": tuple(Term(*term) for term in body["step"]),
                "hold": tuple(Term(*term) for term in body["hold"]),
                "table": tuple((base, rise) for base, rise in body["table"]),
            }
        )
        _check(parameters)
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise InputError(
            f"{source}: is a damaged parameter file: {error}. Run `coanda design` to write it again."
        ) from None
    return parameters


def _checksum(body: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(_plain(body), sort_keys=True).encode()):08x}"


def _plain(value: Any) -> Any:
    """Tools that re-save JSON may write 500.0 as 500, which is no damage."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _within(value: object, allowed: range) -> bool:
    return isinstance(value, int) and int(value) in allowed


def _check(parameters: Parameters) -> None:
    hardware, settings = parameters.hardware, parameters.settings
    _require(isinstance(parameters.name, str) and isinstance(parameters.unit, str), "name or unit is not text")
    _require(len(parameters.unit.encode()) <= MAX_UNIT_BYTES, "the unit is too long")
    _require(hardware.adc in ADCS and hardware.dac in DACS, "it names an unknown converter")
    scales = (hardware.sample_rate_hz, hardware.adc_span_volts, hardware.dac_span_volts, parameters.units_per_volt)
    _require(all(math.isfinite(scale) and scale > 0 for scale in scales), "a rate or scale is not positive")
    _require(_within(hardware.drives_per_sample, range(1, CODES)), "drives_per_sample is out of range")
    for name in ("ceiling", "tare"):
        _require(_within(getattr(parameters, name), range(CODES)), f"{name} is out of range")
    _require(_within(parameters.block_bits, BLOCK_BITS), "block_bits is out of range")
    for name, allowed in _SETTING_RANGES.items():
        _require(_within(getattr(settings, name), allowed), f"settings.{name} is out of range")
    _require(settings.low < settings.high, "its limits are not in order")
    _require(len(parameters.step) + len(parameters.hold) <= MAX_TERMS, "its schedules are too long")
    for terms in (parameters.step, parameters.hold):
        _require(all(all(map(_within, term, _TERM_RANGES)) for term in terms), "a term is out of range")
        fault = schedule_fault(terms)
        _require(fault is None, str(fault))
    _require(len(parameters.table) == formats.TABLE_ENTRIES, "its table has the wrong length")
    _require(all(all(map(_within, row, _ENTRY_RANGES)) for row in parameters.table), "its table is out of range")
