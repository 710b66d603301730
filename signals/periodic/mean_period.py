"""The mean of many periods of a loop's samples, as harmonics, with how sure each one is."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from coanda.contract.errors import CheckError, Cure
from coanda.contract.registers import PERIOD_ENTRIES

from .driver import LoopScale, PeriodDriver, PeriodSamples
from .period import Floats

Phasors = NDArray[np.complex128]

_BLOCKS = 20  # stretches of the record, whose scatter gives the noise. A drift counts as noise too.
_LONGEST_BLOCK = 5000  # samples, or a period. A long record goes round the blocks, so it can be cut short.
_NEIGHBOURS = 9  # harmonics that pool their scatter, since few blocks can agree by chance
_FITTING_STEPS = 25
_LEAST_COVERAGE = 0.9
_PATIENCE_S, _PATIENCE_PERIODS = 2.0, 4
_MOST_STRETCHES = 16


def harmonics_of(wave: Floats, count: int) -> Phasors:
    return np.fft.rfft(wave, norm="forward")[..., :count]


def wave_of(harmonics: Phasors) -> Floats:
    """Its value at each of the table's entries."""
    return np.fft.irfft(harmonics, PERIOD_ENTRIES, norm="forward")


def power_of(squares: Floats) -> float:
    """The mean square of a wave whose harmonics have these squared sizes. Each has a twin at a negative frequency."""
    return float(2 * squares.sum() - squares[0])


@dataclass(frozen=True)
class MeanWave:
    harmonics: Phasors  # from 0 Hz up
    variance: Floats  # of each
    scatter: float  # the RMS of single samples about the mean period

    @property
    def wave(self) -> Floats:
        return wave_of(self.harmonics)


@dataclass(frozen=True)
class MeanPeriod:
    """`error` is the demand less the measured output. Under a trigger, the rests between periods are left out."""

    error: MeanWave
    output: MeanWave
    control: MeanWave
    error_rms: float  # of the mean period
    total_error_rms: float  # of all the samples
    periods: float
    repeats: float  # independent looks at the period. The noise is known only with two or more.
    played: NDArray[np.bool_]  # for each entry, whether samples fell near it
    at_limit: float  # the share of samples with the control at a limit
    is_noisy: bool  # beyond the ADC's rounding, so that more periods would give a better mean

    @property
    def noise_rms(self) -> float:
        """How much of `error_rms` is noise that has not averaged out."""
        return math.sqrt(power_of(self.error.variance))

    @property
    def fundamental(self) -> complex | None:
        """The output's over the demand's. None if the demand has none, or too little of the period was played."""
        demand = self.output.harmonics + self.error.harmonics
        swing = math.sqrt(power_of(np.abs(demand) ** 2) - abs(demand[0]) ** 2)
        if self.played.mean() < _LEAST_COVERAGE or abs(demand[1]) <= 0.01 * swing + 1e-4 * abs(demand[0]):
            return None
        return complex(self.output.harmonics[1] / demand[1])


class Averager:
    """Takes about `samples` in pieces, in constant memory. `step` is the phase that one sample takes."""

    def __init__(self, scale: LoopScale, step: float, samples: int) -> None:
        self._scale, self._step, self._seen = scale, step, 0
        self._samples = min(samples, _BLOCKS * max(_LONGEST_BLOCK, math.ceil(1 / step)))
        self._counts, self._sums = np.zeros(_BLOCKS * PERIOD_ENTRIES), np.zeros((3, _BLOCKS * PERIOD_ENTRIES))
        self._squares, self._at_limit = np.zeros(3), 0
        self._first_code: int | None = None
        self._code_step = 0  # of the ADC, as its codes show it

    def add(self, piece: PeriodSamples) -> None:
        blocks = (self._seen + np.arange(len(piece.phase))) * _BLOCKS // self._samples % _BLOCKS
        self._seen += len(piece.phase)
        if not (used := np.isfinite(piece.measured) & (piece.phase < 1)).any():
            return
        bins = blocks[used] * PERIOD_ENTRIES + (piece.phase[used] * PERIOD_ENTRIES).astype(int)
        channels = np.array([piece.reference - piece.measured, piece.measured, piece.control_v])[:, used]
        np.add.at(self._counts, bins, 1)
        for sums, channel in zip(self._sums, channels, strict=True):
            np.add.at(sums, bins, channel)
        self._squares += (channels**2).sum(axis=1)
        (low, high), near = self._scale.limits_v, 2 * self._scale.control_lsb_v
        self._at_limit += int(((channels[2] < low + near) | (channels[2] > high - near)).sum())
        codes = np.round(channels[1] / self._scale.reference_lsb).astype(int)
        self._first_code = codes[0] if self._first_code is None else self._first_code
        self._code_step = int(np.gcd.reduce(codes - self._first_code, initial=self._code_step))

    @property
    def played(self) -> NDArray[np.bool_]:
        """For each entry, whether samples fell near it."""
        nearby = np.ones(2 * math.ceil(self._step * PERIOD_ENTRIES) + 1)
        return np.convolve(self._counts.reshape(_BLOCKS, -1).any(axis=0), nearby, "same") > 0

    def mean(self, most_harmonics: int = PERIOD_ENTRIES) -> MeanPeriod | None:
        """None if it has seen less than a period's worth of samples."""
        block_counts = self._counts.reshape(_BLOCKS, -1)
        counts, total = block_counts.sum(axis=0), self._counts.sum()
        if total < 1 / self._step - 1:
            return None
        points = min(1 / self._step, PERIOD_ENTRIES)
        harmonics, periods = min(math.ceil(points / 2 - 0.01), most_harmonics), total * self._step
        repeats, spectra = min(int(block_counts.any(axis=1).sum()), periods), []
        # Rounding is the same in every period of a quiet rig, so no scatter shows it.
        lsb = max(self._code_step, 2) * self._scale.reference_lsb
        for sums, squares, step in zip(self._sums, self._squares, (lsb, lsb, self._scale.control_lsb_v), strict=True):
            block_sums = sums.reshape(_BLOCKS, -1)
            wave = wave_of(fitted := _least_squares(block_sums.sum(axis=0), counts, harmonics))
            left = np.abs(np.fft.rfft(block_sums - block_counts * wave)[:, :harmonics] / total) ** 2
            variance = left.sum(axis=0) / max(1 - 1 / repeats, 0.1)
            pooled = np.convolve(np.pad(variance, _NEIGHBOURS // 2, "edge"), np.ones(_NEIGHBOURS), "valid")
            scatter = math.sqrt(max(squares - 2 * wave @ block_sums.sum(axis=0) + counts @ wave**2, 0) / total)
            rounding = step**2 / 12 / points * math.exp(-((scatter / step) ** 2) * 4)
            spectra.append(MeanWave(fitted, np.maximum(variance, pooled / _NEIGHBOURS) + rounding, scatter))
        error, output, control = spectra
        return MeanPeriod(
            error,
            output,
            control,
            error_rms=math.sqrt(counts @ error.wave**2 / total),
            total_error_rms=math.sqrt(self._squares[0] / total),
            periods=periods,
            repeats=repeats,
            played=self.played,
            at_limit=self._at_limit / total,
            is_noisy=error.scatter > lsb,
        )


def _least_squares(sums: Floats, counts: Floats, harmonics: int) -> Phasors:
    """The harmonics that best fit the samples, by conjugate gradients. Even coverage needs only the first step."""
    level = sums.sum() / counts.sum()
    wave, left = np.full(PERIOD_ENTRIES, level), wave_of(harmonics_of(sums - counts * level, harmonics))
    direction, enough = left, 1e-8 * (left @ left)
    for _ in range(_FITTING_STEPS):
        if (size := left @ left) <= enough:
            break
        effect = wave_of(harmonics_of(counts * direction, harmonics))
        length = size / (direction @ effect)
        wave, left = wave + length * direction, left - length * effect
        direction = left + (left @ left) / size * direction
    return harmonics_of(wave, harmonics)


def next_samples(pieces: Iterable[PeriodSamples], count: int) -> Iterator[PeriodSamples]:
    """The next `count` samples. The rest of the last piece is dropped."""
    for piece in pieces if count > 0 else ():
        yield piece.part(end=count)
        if (count := count - len(piece.time_s)) <= 0:
            return


def from_a_start(driver: PeriodDriver, patience_s: float = 0.0) -> Iterator[PeriodSamples]:
    """The samples from the next start of a period, which is time 0. An edge is awaited for at least `patience_s`."""
    rate_hz, step, pieces = driver.scale.rate_hz, driver.timeline.step, driver.pieces()
    patience = max(max(patience_s, _PATIENCE_S) * rate_hz, _PATIENCE_PERIODS / step) + driver.delay_samples
    waited = 0
    for piece in pieces:
        if len(starts := np.flatnonzero(piece.phase < step)):
            first = round(piece.time_s[starts[0]] * rate_hz)
            for each in chain([piece.part(starts[0])], pieces):
                yield replace(each, time_s=(np.round(each.time_s * rate_hz) - first) / rate_hz)
        elif (waited := waited + len(piece.time_s)) > patience:
            raise CheckError(
                f"No {driver.edge.name.lower()} edge came on the trigger pin in {patience / rate_hz:.3g} s, so the "
                "reference rests. Check the trigger's source and its wiring.",
                Cure.WAIT_LONGER,
            )


def required(mean: MeanPeriod | None, driver: PeriodDriver) -> MeanPeriod:
    """The mean period, for a job that cannot go on without it."""
    if driver.interrupted:
        raise KeyboardInterrupt
    if mean is None:
        cause = "The trigger's edges stopped" if "waiting" in driver.trigger_flags() else "The link lost its samples"
        raise CheckError(f"{cause}, so the loop's response could not be measured.")
    return mean


def settled_mean(driver: PeriodDriver, samples: int) -> MeanPeriod:
    """The mean period over this many samples, after a fifth as many for the last change to die away.

    A fast board's link loses most samples. The mean then goes on until it has seen every part of the period.
    """
    for _ in next_samples(driver.pieces(), samples // 5):
        pass
    averager, lost = Averager(driver.scale, driver.timeline.step, samples), 0
    for _ in range(_MOST_STRETCHES):
        for piece in next_samples(driver.pieces(), samples):
            averager.add(piece)
            lost += piece.lost
        if not lost or averager.played.all():
            break
    return required(averager.mean(), driver)
