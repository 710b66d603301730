"""Complex numbers that stand in one cell, as LTspice, NumPy, MATLAB, Excel and C++ write them.

The table is read once for each part, with the cells rewritten as plain numbers. So it may have any layout.
"""

import cmath
import math
import re
from collections.abc import Callable

Rewrite = Callable[[str], str]
_PLAIN = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def _pattern(lines: list[str]) -> re.Pattern[str]:
    decimal_commas = all(re.search(r"[;\t]", line) and "." not in line for line in lines)
    size = f"(?:{_PLAIN}|[Nn]a[Nn]|[Ii]nf)".replace(r"\.", "," if decimal_commas else r"\.")
    number, spaced = rf"[-+]?{size}", rf"(?:\+-|[-+]| [-+] ){size}"
    forms = [
        rf"\((?P<decibels>[-+]?{_PLAIN}) ?dB, ?(?P<degrees>[-+]?{_PLAIN}) ?[^\d\s()]{{1,3}}\)",
        rf"(?<![\w.+-])(?P<open>\()?(?:(?P<real>{number})(?P<imaginary>{spaced})|(?P<alone>{number}))(?:\*1)?[ij](?(open)\))(?![\w(])",
    ]
    if not decimal_commas:
        # LTspice leaves out the brackets, and has tabs between its columns.
        bare = all(re.fullmatch(rf"{number}(\t{number},{number})+\s*", line) and "." in line for line in lines)
        pair = rf"(?P<first>{number}), ?(?P<second>{number})"
        forms.append(pair if bare else rf"\( ?{pair} ?\)")
    return re.compile("|".join(forms))


def _value(found: re.Match[str]) -> complex:
    parts = {key: text for key, text in found.groupdict().items() if text and key != "open"}
    numbers = {key: float(text.replace("+-", "-").replace(" ", "").replace(",", ".")) for key, text in parts.items()}
    if "decibels" in numbers:
        return cmath.rect(10 ** min(numbers["decibels"] / 20, 300), math.radians(numbers["degrees"]))
    return 1j * numbers["alone"] if "alone" in numbers else complex(*numbers.values())


def rewrites(last_lines: list[str]) -> tuple[Rewrite, Rewrite, Rewrite] | None:
    """Rewrites of complex cells: to the real part, the imaginary part, and infinity as a mark. None if none are."""
    lines = [line for line in last_lines if re.match(r"[\s\"(]*[-+]?[\d.]", line)]
    pattern = _pattern(lines)
    if sum(bool(pattern.search(line)) for line in lines) <= len(lines) // 2:
        return None
    decimal = "." if any("." in line for line in lines) or "first" in pattern.groupindex else ","

    def rewrite(part: Callable[[complex], float]) -> Rewrite:
        def cell(found: re.Match[str]) -> str:
            return repr(part(_value(found))).replace(".", decimal).replace("inf", "1e999")

        return lambda text: pattern.sub(cell, text)

    return rewrite(lambda value: value.real), rewrite(lambda value: value.imag), rewrite(lambda _: math.inf)
