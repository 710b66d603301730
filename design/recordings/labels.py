"""What a column's name and unit say about it."""

import math
import re
import unicodedata

SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds", "millis"), 1e-3),
    **dict.fromkeys(("us", "usec", "microsecond", "microseconds", "micros"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    "ps": 1e-12,
    "h": 3600.0,
}
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "cps": 1.0}
HERTZ |= dict.fromkeys(("rad/s", "rad/sec", "rad_s", "rads", "rad s-1", "rad/timeunit"), 1 / (2 * math.pi))
VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3, "uv": 1e-6}
COUNTS = ("sequence", "index", "sample", "samples", "point", "points", "n", "k", "no", "#")
_OTHER_UNITS = (
    "db",
    "deg",
    "degree",
    "degrees",
    "°",
    "rad",
    "radians",
    "dbv",
    "dbm",
    "dbu",
    "dbfs",
    "v/v",
    "pa",
    "kpa",
    "bar",
    "mbar",
    "a",
    "ma",
    "%",
    "-",
)

_BASE_UNITS = (
    "s",
    "V",
    "Hz",
    "dB",
    "°",
    "deg",
    "rad",
    "rad/s",
    "Pa",
    "bar",
    "psi",
    "A",
    "m",
    "N",
    "g",
    "W",
    "K",
    "°C",
    "%",
)
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6, "G": 1e9}

_TIME = re.compile(r"^(t|x-axis|x_value)$|(^|[^a-z])(time(stamp)?|zeit|temps|tiempo|tempo|elapsed)")
_FREQUENCY = re.compile(r"^(f|w|ω|omega|wout)($|[_\d])|(^|_)(fre[qk]|fréq|frec)|^(angular|radian) freq")
_PLAIN_FREQUENCY = re.compile(r"^(f|w|omega)$|^fre[qk]")
_ANGULAR = re.compile(r"^(w|ω|omega|wout)($|[_\d])|angular|(^|[^a-z])rad")
_ROLES = {
    "real": "re|real|realteil|reell?e?",
    "imaginary": "im|imag|imaginary|imaginärteil|imaginaire",
    "phase": "phase|phases|phasenwinkel|angle|arg|phi|ph|φ|deg|degrees?|rad|radians",
    "magnitude": "magnitude|mag|magdb|gain|amplitude|ampl?|abs|modulus|betrag|db|log|lin|linear",
}
_SUFFIX = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:_| in | ?/ ?| )([^\s_]+))$")
_PREFIX_WORDS = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c", "hecto": "h", "kilo": "k"}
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
_SYMBOL = re.compile(f"([{''.join(_PREFIX_WORDS.values())}]?({_PREFIXED})|{_PLAIN})(/(s|s2|min|h))?")
_SEPARATOR = re.compile(r"[-._/\s]")


def fold(text: str) -> str:
    """The label without letter case, brackets around it, or the many forms of micro."""
    return unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").strip(" \t()[]")


def is_unit(text: str) -> bool:
    folded = fold(text)
    return any(folded in units for units in (SECONDS, HERTZ, VOLTS, _OTHER_UNITS)) or folded == "sequence"


def split_unit(name: str) -> tuple[str, str]:
    """The stem and the unit: 'Time (ms)', 'time_ms' and 't / ms' each give 'ms'."""
    if angular := re.fullmatch(r"(.*?)[_ /]+(?:in )?(rad[_/]s(?:ec)?)", name.strip(), re.IGNORECASE):
        return angular[1], angular[2]
    found = _SUFFIX.match(unicodedata.normalize("NFKC", name).strip())
    if found and re.fullmatch(r":,\d+|\d+,:|\d+", found[2] or ""):  # a matrix's index
        return found[1], ""
    if found and (found[2] is not None or is_unit(found[3])):
        return found[1], found[2] or found[3] or ""
    return name, name if is_unit(name) and len(name) > 1 else ""


def bracketed(name: str) -> str:
    """A unit that is surely one: `freq_s` may only be a name."""
    return split_unit(name)[1] if name.rstrip().endswith((")", "]")) else ""


def own_name(name: str) -> str:
    """The name folded, without its unit, or the struct or group that holds it. 'run.u.Data' gives 'u'."""
    stem = re.sub(r"(?<=.)(\(\d+\))?(\.signals)?\.(data|values)$", "", fold(split_unit(name)[0]))
    return stem.rpartition(".")[2] if re.fullmatch(r"[^\s.]+(\.[^\s.]+)+", stem) else stem


def names_time(name: str) -> bool:
    return bool(_TIME.search(own_name(name)))


def names_frequency(name: str) -> bool:
    return bool(_FREQUENCY.search(own_name(name))) and not re.search("resp|pwr|stddev", own_name(name))


def plainly_names_frequency(name: str) -> bool:
    """Whether the name can only be a frequency's. F1 and w_2 may as well be a force and a speed."""
    return bool(_PLAIN_FREQUENCY.search(own_name(name)))


def names_angular_frequency(name: str) -> bool:
    return bool(_ANGULAR.search(own_name(name)))


def words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+|°", fold(re.sub(r"(?<=[a-z])(?=[A-Z](?!$|[^a-z]))", " ", text)))


def is_role_word(word: str) -> bool:
    return word == "°" or any(re.fullmatch(pattern, word) for pattern in _ROLES.values())


def role_of(name: str, unit: str) -> str | None:
    """Which part of a response a column holds: real, imaginary, phase or magnitude."""
    if hertz_in(unit):
        return None
    if fold(unit).startswith("db"):
        return "magnitude"
    if re.fullmatch(r"°|deg(rees?)?|grad|rad(ians?)?", fold(unit)):
        return "phase"
    found = words(f"{name} {unit}".replace("°c", "").replace("°C", ""))
    roles = (role for role, pattern in _ROLES.items() if any(re.fullmatch(pattern, word) for word in found))
    role = next(roles, "phase" if "°" in found else None)
    return None if names_frequency(name) and "rad" in found else role


def quantity(text: str) -> tuple[str, float, str] | None:
    """The number, the scale and the unit: '12 mV' gives '12', 0.001 and 'V'."""
    found = re.fullmatch(r"(.*\d[.,]?[-)]?)\s*([^\d\s.,()-]+)", text)
    if not found:
        return None
    number, unit = found[1], unicodedata.normalize("NFKC", found[2]).replace("μ", "u")
    if unit in _BASE_UNITS or fold(unit) in ("v", "db", "hz", "deg"):
        return number, 1.0, next(base for base in _BASE_UNITS if fold(base) == fold(unit))
    if unit[0] in _PREFIXES and unit[1:] in _BASE_UNITS:
        return number, _PREFIXES[unit[0]], unit[1:]
    return (number, SECONDS[fold(unit)], "s") if fold(unit) in SECONDS else None


def hertz_in(unit: str) -> float | None:
    return 1e-3 if unit.strip("()[] ") == "mHz" else HERTZ.get(fold(unit))


def stated_period(key: str, value: float, unit: str = "") -> float | None:
    """The sample period that one entry of a file's notes gives, if it gives one."""
    stem, in_key = split_unit(key.strip("#%: "))
    word, unit = re.sub(r"[^a-z]", "", fold(stem)), unit or in_key
    if not 0 < value < math.inf:
        return None
    if re.fullmatch(
        r"(sampl(e|ing))(interval|period|time)|x?incr(ement)?|delta[xt]|[dt][ts]|period|tinterval|timestep", word
    ):
        return value * SECONDS.get(fold(unit), 1.0)
    if re.fullmatch(r"sampl(e|ing)(rate|frequency)|fs", word):
        prefix = {"k": 1e3, "M": 1e6, "G": 1e9}.get(unit[:1], 1.0)
        return 1 / (value * (hertz_in(unit) or prefix))
    return None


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
    for word, prefix in {"": "", **_PREFIX_WORDS}.items():
        for symbol, spelling in _SPELLINGS.items():
            if re.fullmatch(f"{word}({spelling})", text):
                return prefix + symbol
    return text
