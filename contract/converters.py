"""The converters that coanda drives, with the figures from their data sheets."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Converter:
    bits: int
    span_volts: float  # on its Pmod, from a 3.3 V supply
    max_sclk_hz: float
    max_rate_hz: float  # above this, a rig file is refused
    takes_on_rising_edge: bool = False
    settling_s: float = 1e-6  # of a DAC, at worst
    has_ldac: bool = False

    @property
    def settled_rate_hz(self) -> float:
        return round(1 / self.settling_s)


ADCS = {"ad7476a": Converter(bits=12, span_volts=3.3, max_sclk_hz=20e6, max_rate_hz=1e6)}
DACS = {
    "ad5541a": Converter(
        bits=16, span_volts=2.5, max_sclk_hz=50e6, max_rate_hz=1e6, takes_on_rising_edge=True, has_ldac=True
    ),
    # Released rig files may run it at 125 kHz, the inverse of its typical settling time. They get a warning.
    "dac121s101": Converter(bits=12, span_volts=3.3, max_sclk_hz=30e6, max_rate_hz=125e3, settling_s=10e-6),
}
