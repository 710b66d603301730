"""The converters that coanda drives, with the figures from their data sheets."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Converter:
    bits: int
    span_volts: float  # on its Pmod, from a 3.3 V supply
    max_sclk_hz: float
    max_rate_hz: float  # an ADC's throughput, or the inverse of a DAC's settling time
    takes_on_rising_edge: bool = False


ADCS = {"ad7476a": Converter(bits=12, span_volts=3.3, max_sclk_hz=20e6, max_rate_hz=1e6)}
DACS = {
    "ad5541a": Converter(bits=16, span_volts=2.5, max_sclk_hz=50e6, max_rate_hz=1e6, takes_on_rising_edge=True),
    "dac121s101": Converter(bits=12, span_volts=3.3, max_sclk_hz=30e6, max_rate_hz=125e3),
}
