"""The experiments of `coanda measure`, one at a time, with the board's own limits and table."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from coanda.contract.errors import InputError, blaming
from coanda.contract.progress import Progress
from coanda.design.identification import carrier_response, dynamics, fit_curve
from coanda.design.recordings import read_recording
from coanda.host import Board, Experiments

from .identification import campaign
from .identification.analysis import Response
from .identification.store import Record

# The columns to save, and how to sum them up. Saving comes first, so that a failed fit loses nothing.
Outcome = tuple[Record, Callable[[], dict[str, float]]]
_SETTLE_S = 0.03
_DEPTH = 0.375  # of the range: the paper's 0.3 V in 0.8 V


@dataclass(frozen=True)
class Choices:
    seconds: float | None
    table: bool | None
    compensate: Path | None


class _Single:
    def __init__(self, board: Board, experiments: Experiments, choices: Choices, progress: Progress) -> None:
        self._board, self._experiments, self._choices, self._progress = (
            board,
            experiments,
            choices,
            progress,
        )
        self._scale = dynamics.time_scale(board.sample_rate_hz)
        self._settle_s = _SETTLE_S * self._scale

    def _seconds(self, usual: float) -> float:
        return self._choices.seconds or usual * self._scale

    def noise(self) -> Outcome:
        capture = self._experiments.noise(self._seconds(campaign.NOISE_S))
        return asdict(capture), lambda: {
            "mean": float(np.nanmean(capture.measured)),
            "rms": float(np.nanstd(capture.measured)),
        }

    def step(self) -> Outcome:
        low, high = self._experiments.limits_v
        levels = min(max(low, 0.0), high), campaign.working_level_v(low, high)
        capture = self._experiments.step(
            *levels, self._seconds(campaign.STEP_S), table=self._choices.table is not False
        )
        return asdict(capture), lambda: {"final": float(np.nanmean(capture.measured[len(capture.measured) // 2 :]))}

    def ramp(self) -> Outcome:
        limits, seconds = self._experiments.limits_v, self._seconds(2 * campaign.RAMP_S)
        capture = self._experiments.ramp(*limits, seconds, settle_s=self._settle_s, table=bool(self._choices.table))

        def summary() -> dict[str, float]:
            fit = fit_curve(capture.control_v, capture.measured, limits)
            return {"gain_per_volt": fit.gain, "rises_to_v": fit.curve.high, "curve_error_percent": fit.error_percent}

        return asdict(capture), summary

    def carrier(self) -> Outcome:
        band = campaign.sweep_range_hz(self._board.carrier_hz, self._board.hardware.drive_rate_hz)
        level = campaign.working_level_v(*self._experiments.limits_v)
        carrier_hz, capture = self._experiments.carrier_sweep(
            level, *band, self._seconds(campaign.SWEEP_S), settle_s=self._settle_s
        )
        return asdict(capture) | {"carrier_hz": carrier_hz}, lambda: {
            "recommended_carrier_hz": carrier_response(carrier_hz, capture.measured).recommended_hz
        }

    def response(self) -> Outcome:
        (low, high), hardware = self._experiments.limits_v, self._board.hardware
        highest = dynamics.highest_tone_hz(hardware.sample_rate_hz, self._board.carrier_hz, hardware.drive_rate_hz)
        planned = dynamics.first_tones_hz(hardware.sample_rate_hz, highest)
        boosts = self._boosts(planned)
        planned, boosts = planned[np.isfinite(boosts)], boosts[np.isfinite(boosts)]
        amplitudes = boosts * (high - low) * min(_DEPTH, 0.5 / boosts.max())
        most_s, tones = self._seconds(campaign.MOST_DWELL_S), []
        for number, (frequency, amplitude) in enumerate(zip(planned, amplitudes, strict=True)):
            self._progress("Stepped sine", number / len(planned))
            tone, _ = self._experiments.tone(
                frequency,
                (low + high) / 2,
                amplitude,
                settle_s=self._settle_s,
                least_s=min(campaign.LEAST_DWELL_S * self._scale, most_s),
                most_s=most_s,
                table=self._choices.table is not False,
            )
            tones.append(tone)
        found = Response.of(tones)
        values = found.values * boosts / self._board.units_per_volt
        columns = {
            "frequency_hz": found.frequency_hz,
            "magnitude_db": 20 * np.log10(np.abs(values) + 1e-15),
            "phase_deg": np.degrees(np.angle(values)),
            "coherence": found.coherence,
            "snr_db": found.snr_db,
        }
        return columns, lambda: {"tones": len(tones), "lowest_snr_db": float(found.snr_db.min())}

    def _boosts(self, frequency_hz: np.ndarray) -> np.ndarray:
        """1/psi, and NaN where the sweep does not tell it or psi is too small to make up for."""
        path = self._choices.compensate
        if path is None:
            return np.ones(len(frequency_hz))
        sweep = read_recording(path)
        with blaming(path):
            found = carrier_response(sweep.channel("carrier_hz").values, sweep.channel("measured").values)
            psi = found.psi(self._board.carrier_hz, frequency_hz)
            if not (psi > 0.25).any():
                raise InputError(
                    "does not sweep past the board's carrier on both sides. Run `coanda measure carrier` again."
                )
        return 1 / np.where(psi > 0.25, psi, np.nan)


EXPERIMENTS = ("ramp", "carrier", "response", "noise", "step")


def run_experiment(board: Board, name: str, choices: Choices, progress: Progress) -> Outcome:
    with Experiments(board, progress) as experiments:
        outcome: Outcome = getattr(_Single(board, experiments, choices, progress), name)()
    return outcome
