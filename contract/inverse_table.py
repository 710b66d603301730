"""What a bank's inverse table means. The gateware's model and the host both read it through here."""

from .formats import (
    CONTROL_FRACTION,
    TABLE_DISTANCE_BITS,
    TABLE_FINEST_BITS,
    TABLE_FRACTION,
    TABLE_HALF,
    TABLE_OCTAVES,
    TABLE_SEGMENTS_PER_OCTAVE,
)
from .parameters import Parameters

PLACE_BITS = TABLE_SEGMENTS_PER_OCTAVE.bit_length() - 1
ALONG_BITS = TABLE_FINEST_BITS + TABLE_OCTAVES - 2  # the widest segment
AMPLITUDE_FRACTION = ALONG_BITS + TABLE_FRACTION


def unrounded_amplitude(control: int, parameters: Parameters) -> int:
    """The amplitude for this control, with AMPLITUDE_FRACTION bits below the DAC's LSB."""
    above_low, below_high = control - parameters.settings.low, parameters.settings.high - control
    distance = max(min(above_low, below_high), 0)
    if distance >> TABLE_DISTANCE_BITS:
        return control << AMPLITUDE_FRACTION - CONTROL_FRACTION
    octave = max(distance.bit_length() - TABLE_FINEST_BITS - PLACE_BITS, 0)
    place, along = divmod(distance << ALONG_BITS - TABLE_FINEST_BITS - max(octave - 1, 0), 1 << ALONG_BITS)
    index = (below_high < above_low) * TABLE_HALF + octave * TABLE_SEGMENTS_PER_OCTAVE
    base, rise = parameters.table[index + place % TABLE_SEGMENTS_PER_OCTAVE]
    return (base << ALONG_BITS) + rise * along
