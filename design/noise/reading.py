"""The file that [disturbance] names: a time record, or a table of densities."""

import re
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, blaming

from ..lti.system import Array
from ..recordings import labels, read_recording
from ..recordings.labels import same_unit, trailing_unit
from ..recordings.recording import Channel, Recording
from ..rig.schema import Rig
from .periodogram import band_powers, steady_tones
from .spectrum import Spectrum

MAX_SAMPLES = 1 << 24
GAPLESS = "With the loop open, `coanda capture FILE --seconds S --rate HZ` records means that the link can carry."
_LEAST_SAMPLES = 256
_MOST_LOST = 0.1  # of the samples
_MOST_IMAGES = 100  # of the sample rate, that the file may reach to
_POINTS_A_DECADE = 100
_DENSITY_NAMES = ("density", "asd", "psd")
# A density's unit, such as Pa/√Hz, (mV)^2/Hz or nm_per_rtHz. The name may go before it.
_PER_HERTZ = re.compile(
    r"(?P<unit>[^\s_()\[\]/^2]*)\)?(?P<squared>\^?2|\*\*2)?[\s_]*(/|per|(?<=_))[\s_]*(√|sqrt|rt|root)?[\s_(]*hz"
)


def read_spectrum(rig: Rig) -> Spectrum:
    """Raises InputError, naming the key and the file."""
    assert rig.disturbance
    path, wanted = Path(rig.disturbance.file), rig.disturbance.channel
    with blaming("disturbance.file"):
        if not path.exists():
            raise InputError(f"{path}: is missing. Keep that file with the rig file, or remove [disturbance].")
        recording = read_recording(path)
        with blaming(path):
            if recording.kind == "frequency":
                spectrum = _of_table(recording, wanted, rig)
            else:
                spectrum = _of_recording(recording, wanted, rig)
            if not 0 < spectrum.rms < np.inf:
                raise InputError("shows no disturbance at all. Record the output with the loop open and the rig on.")
    return spectrum


def shows_a_disturbance(volts: Array) -> bool:
    """Whether a record would be accepted."""
    return bool(
        len(volts) >= _LEAST_SAMPLES and np.isnan(volts).mean() <= _MOST_LOST and np.nanmax(volts) > np.nanmin(volts)
    )


def spectrum_of_record(volts: Array, record_rate_hz: float, rig: Rig) -> Spectrum:
    """Samples that were lost are NaN."""
    known = np.isfinite(volts)
    tones, rest = steady_tones(np.where(known, volts, volts[known].mean()), record_rate_hz)
    edges, powers = band_powers(rest * known, record_rate_hz)
    powers, step = powers / known.mean(), rig.adc_step_volts
    # A record from the rig's own ADC holds its rounding already, and that must not count twice.
    levels = np.diff(np.unique(volts[known])) / step
    if np.allclose(levels, levels.round(), atol=0.02) and rest.std() > step / 2:
        powers *= _share_above(powers, step**2 / 12 / len(powers))
    tones_hz, amplitudes = np.reshape(tones, (-1, 2)).T
    return _sampled(edges, powers, tones_hz, amplitudes / known.mean(), rig)


def _share_above(powers: Array, floor: float) -> Array:
    """The share of each power that lies above a floor, judged on runs of bands, since one band is mostly noise."""
    runs = np.array_split(powers, max(len(powers) // 32, 1))
    return np.repeat([1 - floor / max(run.mean(), floor) for run in runs], list(map(len, runs)))


def _sampled(edges_hz: Array, powers: Array, tones_hz: Array, amplitudes: Array, rig: Rig) -> Spectrum:
    if edges_hz[-1] > _MOST_IMAGES * rig.sample_rate_hz:
        raise InputError(
            f"reaches {edges_hz[-1]:.3g} Hz, past the limit of {_MOST_IMAGES} times the sample rate. Check its unit "
            "of time or frequency, or keep only what passes the sensor's filter."
        )
    return Spectrum.sampled(edges_hz, powers, tones_hz, amplitudes, rig.adc_step_volts / 12**0.5, rig.sample_rate_hz)


def _of_recording(recording: Recording, wanted: str | None, rig: Rig) -> Spectrum:
    channel = _chosen(recording, recording.channels, wanted, ("measured", "output", "sensor"))
    if recording.sample_period_s is None:
        why = recording.time_fault or "It has no column of time"
        raise InputError(
            f"has no sample rate. {why.rstrip('.')}. Give an evenly spaced time_s column, or for a spectrum, name the "
            "columns frequency_hz and density."
        )
    values = channel.values * _volts_in(trailing_unit(channel.name) or channel.unit, channel, rig)
    if not _LEAST_SAMPLES <= len(values) <= MAX_SAMPLES:
        raise InputError(f"has {len(values):,} samples. Give from {_LEAST_SAMPLES} to {MAX_SAMPLES:,}.")
    if (lost := np.mean(~np.isfinite(values))) > _MOST_LOST:
        raise InputError(f"lacks {100 * lost:.0f} % of its samples. {GAPLESS}")
    if recording.breaks:
        raise InputError(f"has a gap after row {recording.breaks[0]}, which would smear its tones. Cut it there.")
    control = [each.values for each in recording.channels if each.name == "control_v" and each is not channel]
    if control and np.nanstd(control[0]) > 4 * rig.hardware.dac_lsb_volts:
        raise InputError(
            "was recorded while the control moved, so it is not what the output does with the loop open. Stop or hold "
            "the loop, and run `coanda measure noise` again."
        )
    return spectrum_of_record(values, 1 / recording.sample_period_s, rig)


def _of_table(recording: Recording, wanted: str | None, rig: Rig) -> Spectrum:
    axis, *others = recording.channels
    channel = _chosen(recording, others, wanted, _DENSITY_NAMES)
    known = ~(np.isnan(axis.values) & np.isnan(channel.values))
    frequency, values = axis.values[known], channel.values[known]
    if any(word.startswith("db") for word in re.findall(r"[a-z]+", labels.fold(f"{channel.name} {channel.unit}"))):
        raise InputError(f"gives {channel.name!r} in decibels. Give it in {rig.sensor.unit}/√Hz.")
    if not (good := np.isfinite(frequency + values) & (frequency >= 0) & (values >= 0)).all():
        raise InputError(f"lacks a value in row {good.argmin() + 1}, or has a negative one. Mend that row.")
    frequency, first = np.unique(frequency, return_index=True)
    if len(frequency) < 2:
        raise InputError("has fewer than two frequencies. Give the density at each end of its band.")
    edges, density = _filled_in(frequency, _power_density(values[first], channel, rig))
    return _sampled(edges, np.diff(edges) * (density[1:] + density[:-1]) / 2, np.zeros(0), np.zeros(0), rig)


def _power_density(values: Array, channel: Channel, rig: Rig) -> Array:
    """In V² per Hz, from an amplitude density or a power density, as the column's name and unit say."""
    stated = _PER_HERTZ.search(labels.fold(f"{channel.name} {channel.stated_unit}"))
    is_power = bool(stated and stated["squared"]) or "psd" in labels.words(channel.name)
    unit = stated["unit"] if stated else channel.unit
    unit = "" if unit in _DENSITY_NAMES else unit
    return (values if is_power else values**2) * _volts_in(unit, channel, rig) ** 2


def _filled_in(frequency_hz: Array, density: Array) -> tuple[Array, Array]:
    """With more points where they are far apart, on straight lines between them on logarithmic axes."""
    positive = frequency_hz[frequency_hz > 0]
    count = round(_POINTS_A_DECADE * np.log10(positive[-1] / positive[0])) + 2
    wanted = np.geomspace(positive[0], positive[-1], count)[1:-1]
    after = np.searchsorted(frequency_hz, wanted)
    wide = (frequency_hz[after] > 1.1 * frequency_hz[after - 1]) & (density[after] * density[after - 1] > 0)
    logarithms = np.log(positive), np.log(np.maximum(density[frequency_hz > 0], 1e-300))
    filled = np.exp(np.interp(np.log(wanted[wide]), *logarithms))
    frequency, order = np.unique(np.append(frequency_hz, wanted[wide]), return_index=True)
    return frequency, np.append(density, filled)[order]


def _chosen(recording: Recording, channels: list[Channel], wanted: str | None, usual: tuple[str, ...]) -> Channel:
    if wanted:
        return recording.channel(wanted)
    named = [channel for channel in channels if set(labels.words(channel.name)) & set(usual)]
    if len(named or channels) == 1:
        return (named or channels)[0]
    names = ", ".join(repr(channel.name) for channel in channels)
    raise InputError(f"has several columns: {names}. Name the {usual[0]} one in disturbance.channel.")


def _volts_in(unit: str, channel: Channel, rig: Rig) -> float:
    """Sensor volts for each of the column's unit, which is the sensor's unless it says otherwise."""
    if not unit or same_unit(unit, rig.sensor.unit):
        return 1 / rig.sensor.units_per_volt
    if labels.fold(unit) in labels.VOLTS:
        return labels.VOLTS[labels.fold(unit)]
    raise InputError(f"gives {channel.name!r} in {unit}. Give it in the sensor's unit, {rig.sensor.unit}, or in volts.")
