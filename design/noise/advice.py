"""Which of a disturbance's tones are worth rejecting."""

from ..rig.controller_table import MAX_TONES
from ..rig.schema import Rig
from .spectrum import Spectrum

_WORTH = 0.02  # of the disturbance's power
_HARMONIC = 0.002  # a tone within this share of a multiple of another is its harmonic
_HIGHEST_TURNS = 0.2  # in each sample. Few loops reach so far.


def is_worth_rejecting(turns: float, share: float) -> bool:
    """For a tone with so many turns in a sample, and this share of the power."""
    return share > _WORTH and turns < _HIGHEST_TURNS


def tone_advice(spectrum: Spectrum, rig: Rig) -> list[str]:
    """A sentence on the strong tones that the rig file does not reject yet, or none."""
    rejected = [k * tone.frequency_hz for tone in rig.controller.reject for k in range(1, tone.harmonics + 1)]
    tones = [
        (hz, amplitude, share)
        for hz, amplitude in zip(spectrum.tones_hz.tolist(), spectrum.tone_amplitudes.tolist(), strict=True)
        if is_worth_rejecting(hz / rig.sample_rate_hz, share := amplitude**2 / 2 / spectrum.rms**2)
        if all(abs(hz / other - 1) > _HARMONIC for other in rejected)
    ]
    if not (tones := sorted(tones[:MAX_TONES])):
        return []
    harmonics: dict[float, int] = {}
    for hz, _, _ in tones:
        lowest = next((low for low, count in harmonics.items() if abs(hz / low / (count + 1) - 1) < _HARMONIC), hz)
        harmonics[lowest] = harmonics.get(lowest, 0) + 1
    listed = "; ".join(
        f"{hz:.5g} Hz, of {amplitude * rig.sensor.units_per_volt:.3g} {rig.sensor.unit} peak "
        f"and {100 * share:.0f} % of the power"
        for hz, amplitude, share in tones
    )
    entries = ", ".join(f"{{ frequency_hz = {hz:.5g}, harmonics = {count} }}" for hz, count in harmonics.items())
    return [
        f"With the loop open, the output has {'tones' if len(tones) > 1 else 'a tone'} worth rejecting: at {listed}. "
        f'To do so, put reject = [{entries}] under [controller], with method = "robust".'
    ]
