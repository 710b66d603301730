"""How far a rig may be driven. Levels grow from a thousandth of the limits, and each shows what the next will do."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from coanda.contract.errors import InputError
from coanda.contract.formats import CODES
from coanda.contract.progress import Progress
from coanda.design.identification import dynamics
from coanda.design.lti.system import Array
from coanda.host import Board, Experiments
from coanda.signals.headroom import GROWTH, GrowingDrive, SineHeadroom

_FIRST_SHARE = GROWTH**-5
_DWELL_S, _MOST_DWELLS = 0.05, 27  # for a rig as fast as the paper's
_TRANSITION_DWELLS = 3
_SPARE = 0.95  # of the way to a bound
_NOISE_PEAKS = 4.5  # times the RMS
_RINGING = 0.03  # of a move
_NOTCHES = 16  # in each doubling. Shares keep to this grid, so that a run which resumes finds the same limits.
_LEAST_TRAVEL = 0.25  # of the bounds: assumed, so that sines begin small where the static gain says nothing
_LEAST_CODES = 64  # of the DAC


class _Level(NamedTuple):
    volts: float
    output: float
    noise: float


@dataclass(frozen=True)
class DriveRange:
    """Outputs are in the sensor's unit."""

    levels_v: Array  # rising
    outputs: Array  # steady, at each
    bounds: tuple[float, float]  # of any output: the steady ones' own, unless --max-output is given
    noise: float  # RMS
    settle_s: float
    table: bool
    warnings: list[str]

    @property
    def limits_v(self) -> tuple[float, float]:
        return float(self.levels_v[0]), float(self.levels_v[-1])

    @property
    def rest_v(self) -> float:
        return float(np.clip(0.0, *self.limits_v))

    def sine_headroom(self, settle_s: float) -> SineHeadroom:
        travel = max(np.ptp(self.outputs), _LEAST_TRAVEL * np.ptp(self.bounds))
        return SineHeadroom(*self.bounds, float(travel / np.ptp(self.levels_v)), settle_s)

    def scaled_down(self, wanted_v: float, small_v: float, record: Array) -> float:
        """`wanted_v`, or less if it would leave the bounds by overshooting as the `record` of `small_v` did."""
        levels = np.linspace(self.rest_v, wanted_v, 101)
        rest, *moved = np.interp([self.rest_v, small_v, *levels], self.levels_v, self.outputs)
        small, *moves = np.array(moved) - rest
        # Beside a move that the noise hides, as in a dead zone, any peak would look huge.
        peak, noise_peak = np.nanmax(np.abs(record - rest)), _NOISE_PEAKS * self.noise
        overshoot = max(peak - noise_peak - abs(small), 0.0) / max(abs(small), noise_peak, 1e-300)
        headroom = abs(self.bounds[int(moves[-1] > 0)] - rest)
        outside = np.abs(moves) * (1 + overshoot) > _SPARE * headroom
        return float(levels[max(outside.argmax() - 1, 1)]) if outside.any() else wanted_v


def find_drive_range(
    board: Board,
    experiments: Experiments,
    limits_v: tuple[float, float],
    table: bool,
    max_output: float | None,
    progress: Progress,
) -> DriveRange:
    """The range. It leaves the rig at rest, and `experiments` set to transition gently and to keep to `max_output`."""
    progress("Raising the drive by stages", None)
    search = _RangeSearch(board, experiments, limits_v, table, most := max_output or math.inf)
    levels = sorted({level.volts: level for limit in limits_v for level in search.toward(limit)}.values())
    volts, outputs, noises = (np.array(column) for column in zip(*levels, strict=True))
    warnings = []
    if search.bound_met is not None:
        cause = f"--max-output {most:g}" if abs(search.bound_met) == most else "the sensor's range"
        if np.ptp(volts) < _LEAST_CODES * board.hardware.dac_lsb_volts:
            raise InputError(
                f"A drive of only {np.abs(volts).max():.2g} V takes the output to the end of {cause}. That is too few "
                "of the DAC's codes to measure with. Lower the amplifier's gain, or attenuate after the DAC."
            )
        warnings.append(
            f"To keep the output within {cause}, the drive went only from {volts[0]:.4g} to {volts[-1]:.4g} V."
        )
    noise, bounds = float(np.median(noises)), (float(outputs.min()), float(outputs.max()))
    # A plant with no gain at 0 Hz has no static travel to keep within.
    if most < math.inf or np.ptp(outputs) < 3 * noise + search.least_move:
        bounds = search.bounds(float(noises.max()))
    experiments.transition_s = _TRANSITION_DWELLS * search.dwell_s
    return DriveRange(volts, outputs, bounds, noise, search.dwell_s, table, warnings)


class _RangeSearch:
    def __init__(
        self, board: Board, experiments: Experiments, limits_v: tuple[float, float], table: bool, max_output: float
    ) -> None:
        self._experiments, self._table, self._unit = experiments, table, board.unit
        lowest, highest = board.reference_range
        self._hard = max(lowest, -max_output), min(highest, max_output)
        self.least_move = 32 * (highest - lowest) / CODES  # two of a 12-bit ADC's codes
        self.dwell_s = experiments.transition_s = _DWELL_S * dynamics.time_scale(board.sample_rate_hz)
        self._longest_s = _MOST_DWELLS * self.dwell_s
        self.bound_met: float | None = None
        self._rest = self._settled(float(np.clip(0.0, *limits_v)), None)
        experiments.max_output = max_output
        if abs(self._rest.output) + (_NOISE_PEAKS + 1) * self._rest.noise > max_output:
            raise InputError(
                f"--max-output: at rest the output is {self._rest.output:.3g} {self._unit}, with "
                f"{self._rest.noise:.2g} {self._unit} RMS of noise, which leaves no room under it. Raise it, or run "
                "`coanda tare`."
            )

    def bounds(self, noise: float) -> tuple[float, float]:
        """The output's bounds, with room for the noise."""
        rest = self._rest.output
        low, high = (max(_SPARE * abs(bound - rest) - _NOISE_PEAKS * noise, 0.0) for bound in self._hard)
        return rest - low, rest + high

    def toward(self, limit_v: float) -> list[_Level]:
        """The levels from rest to the limit, or to as far as the output has room for. It then goes back to rest."""
        rest, drive = self._rest, GrowingDrive(_FIRST_SHARE, 1.0)  # as a share of the way to the limit
        levels = [rest]
        while limit_v != rest.volts:
            share = drive.size
            levels.append(self._settled(rest.volts + share * (limit_v - rest.volts), levels[-1]))
            drive.grow(share * 2 ** (math.floor(_NOTCHES * math.log2(self._headroom(levels))) / _NOTCHES))
            if drive.size < share:  # it has gone a little too far
                levels[-1] = self._settled(rest.volts + drive.size * (limit_v - rest.volts), levels[-1])
            if drive.size <= share:
                if drive.size < 1:
                    self.bound_met = self._hard[levels[-1].output > rest.output]
                self._settled(rest.volts, levels[-1])
                break
        return [level for level in levels if abs(level.volts - rest.volts) <= abs(levels[-1].volts - rest.volts)]

    def _headroom(self, levels: list[_Level]) -> float:
        """By what factor the last level may grow, if the output goes on as a power of it."""
        before, now = levels[-2:]
        rest, faint = self._rest, now.noise + self.least_move
        earlier, move = abs(before.output - rest.output), abs(now.output - rest.output)
        low, high = self.bounds(max(level.noise for level in levels))  # one short record may happen to be quiet
        if move < faint:
            return GROWTH if min(high - rest.output, rest.output - low) > GROWTH**2 * faint else 2.0
        ratio = max(abs((high if now.output > rest.output else low) - rest.output), faint) / move
        power = 2.0
        if earlier > faint:
            power = math.log(move / earlier) / math.log((now.volts - rest.volts) / (before.volts - rest.volts))
        return ratio if ratio < 1 else ratio ** (1 / float(np.clip(1.15 * power, 1.15, 3.0)))

    def _settled(self, level_v: float, before: _Level | None) -> _Level:
        """The steady output at this level. On a rig that is slow or rings, this and every later level get longer."""
        while True:
            capture = self._experiments.move(level_v, self.dwell_s, table=self._table)
            tail = capture.measured[len(capture.measured) // 2 :]
            now = _Level(level_v, float(np.nanmean(tail)), float(np.nanstd(tail)))
            if before is None or self.dwell_s >= self._longest_s:
                return now
            # Means of blocks are compared, so that neither noise nor a carrier's leak passes for movement.
            means = [np.nanmean(block) for block in np.array_split(capture.measured, 16)[4:]]
            if np.ptp(means) < _RINGING * abs(now.output - before.output) + 5 * self._rest.noise + self.least_move:
                return now
            self.dwell_s = self._experiments.transition_s = 3 * self.dwell_s
