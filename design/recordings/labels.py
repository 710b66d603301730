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
HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "rad/s": 1 / (2 * math.pi)}
VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3, "uv": 1e-6}
COUNTS = ("sequence", "index", "sample", "samples", "point", "points", "n", "k", "no", "#")
_OTHER_UNITS = ("db", "deg", "degree", "degrees", "°", "rad", "pa", "kpa", "bar", "mbar", "a", "ma", "%", "-")

_TIME = re.compile(r"^(t|x-axis|x_value)$|(^|[^a-z])(time(stamp)?|zeit|temps|tiempo|tempo|elapsed)")
_FREQUENCY = re.compile(r"^(f|w|omega)$|^fre[qk]")
_SUFFIX = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|(?:_| in | ?/ ?| )([^\s_]+))$")


def fold(text: str) -> str:
    """Without letter case, brackets around it, or the many forms of micro."""
    return unicodedata.normalize("NFKC", text).casefold().replace("μ", "u").strip(" \t()[]")


def is_unit(text: str) -> bool:
    folded = fold(text)
    return any(folded in units for units in (SECONDS, HERTZ, VOLTS, _OTHER_UNITS)) or folded == "sequence"


def split_unit(name: str) -> tuple[str, str]:
    """'Time (ms)', 'time_ms' and 't / ms' each give their stem and 'ms'."""
    found = _SUFFIX.match(unicodedata.normalize("NFKC", name).strip())
    if found and (found[2] is not None or is_unit(found[3])):
        return found[1], found[2] or found[3] or ""
    return name, name if is_unit(name) and len(name) > 1 else ""


def names_time(name: str) -> bool:
    return bool(_TIME.search(fold(split_unit(name)[0])))


def names_frequency(name: str) -> bool:
    return bool(_FREQUENCY.search(fold(split_unit(name)[0])))


def hertz_in(unit: str) -> float | None:
    return 1e-3 if unit.strip("()[] ") == "mHz" else HERTZ.get(fold(unit))


def stated_period(key: str, value: float, unit: str = "") -> float | None:
    """The sample period that one entry of a file's notes gives, if it gives one."""
    stem, in_key = split_unit(key.strip("#%: "))
    word, unit = re.sub(r"[^a-z]", "", fold(stem)), unit or in_key
    if not 0 < value < math.inf:
        return None
    if re.fullmatch(r"(sampl(e|ing))(interval|period|time)|x?incr(ement)?|delta[xt]|[dt][ts]|period|tinterval", word):
        return value * SECONDS.get(fold(unit), 1.0)
    if re.fullmatch(r"sampl(e|ing)(rate|frequency)|fs", word):
        prefix = {"k": 1e3, "M": 1e6, "G": 1e9}.get(unit[:1], 1.0)
        return 1 / (value * (hertz_in(unit) or prefix))
    return None
