"""The unit that a column's name gives to a sensor's quantity, and whether two spellings are one unit."""

import re
import unicodedata

from .labels import fold, split_unit

_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c", "hecto": "h", "kilo": "k"}
_SPELLINGS = {
    "m": "met(re|er)s?",
    "um": "microns?",
    "in": "inch(es)?",
    "pa": "pascals?",
    "bar": "bars?",
    "v": "volts?",
    "a": "amp(ere)?s?",
    "n": "newtons?",
    "g": "grams?",
    "w": "watts?",
    "k": "kelvin",
    "hz": "hertz",
    "rad": "radians?",
    "°": "deg(rees?)?",
    "°c": "degc|celsius",
    "°f": "degf",
    "%": "percent|pct",
    "lpm": "l/min",
}
_PREFIXED = "m|pa|bar|v|a|n|g|w|k|hz|rad|psi|torr|l"
_PLAIN = "in|°[cf]?|%|s?lpm|mils?|mmhg|mmh2o|inh2o|atm|sccm|rpm|counts?|codes?|lsb|arc(sec|min)"
_SYMBOL = re.compile(f"([{''.join(_PREFIXES.values())}]?({_PREFIXED})|{_PLAIN})(/(s|s2|min|h))?")
_SEPARATOR = re.compile(r"[-._/\s]")


def trailing_unit(name: str) -> str:
    """The unit that ends a name, or '': 'reference_nm' gives 'nm', and 'reference_new' gives none."""
    name = unicodedata.normalize("NFKC", name).strip()
    endings = (name[found.end() :] for found in _SEPARATOR.finditer(name))
    return next((ending.strip("()[]") for ending in endings if _SYMBOL.fullmatch(_symbol(ending))), split_unit(name)[1])


def same_unit(first: str, second: str) -> bool:
    """Whether they name one unit, in any spelling. Letter case counts only where it tells milli from mega."""
    milli_and_mega = {first[:1], second[:1]} == {"m", "M"} and first[1:] == second[1:]
    return _symbol(first) == _symbol(second) and not (milli_and_mega and re.fullmatch(_PREFIXED, fold(first[1:])))


def _symbol(unit: str) -> str:
    """The unit's symbol in lower case: 'Nanometres' gives 'nm'."""
    text = fold(unit)
    for word, prefix in {"": "", **_PREFIXES}.items():
        for symbol, spelling in _SPELLINGS.items():
            if re.fullmatch(f"{word}({spelling})", text):
                return prefix + symbol
    return text
