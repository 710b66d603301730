"""Rounding one coefficient."""

from coanda.contract.errors import InputError
from coanda.contract.formats import COEFFICIENT_FRACTIONS, WORD_BITS, signed_range


def rounded(coefficient: float) -> tuple[int, int]:
    """The mantissa and exponent of the finest format that holds the coefficient."""
    for exponent in reversed(range(len(COEFFICIENT_FRACTIONS))):
        mantissa = round(coefficient * (1 << COEFFICIENT_FRACTIONS[exponent]))
        if mantissa in signed_range(WORD_BITS):
            return mantissa, exponent
    raise InputError(
        "controller: its gain is too high for the datapath's numbers. Slow it down, or amplify the sensor so "
        "that the plant's gain is nearer to 1."
    )


def rounded_alike(coefficients: list[float]) -> tuple[list[int], int]:
    """Their mantissas, in the finest format that holds them all."""
    _, exponent = rounded(max(map(abs, coefficients)))
    return [round(each * (1 << COEFFICIENT_FRACTIONS[exponent])) for each in coefficients], exponent


def rounding_error(coefficient: float) -> float:
    mantissa, exponent = rounded(coefficient)
    return coefficient - mantissa / (1 << COEFFICIENT_FRACTIONS[exponent])
