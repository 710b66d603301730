"""Which tones an open-loop sweep chooses, on a linear stand-in with seeded noise."""

from types import SimpleNamespace

import numpy as np
import pytest

from coanda.design.identification.dynamics import MOST_TONES
from coanda.signals.tones import Tone, estimate_tone
from coanda.workflows.measurement.plan import OpenLoopSweep

BOARD = SimpleNamespace(sample_rate_hz=50e3, carrier_hz=0.0, hardware=SimpleNamespace(drive_rate_hz=50e3))
GRID_HZ = np.arange(10.0, 1961.0, 30.0)


def mode(peak_hz, damping, delay_s=0.0):
    return lambda hz: np.exp(-2j * np.pi * hz * delay_s) / (1 + 2j * damping * hz / peak_hz - (hz / peak_hz) ** 2)


def further_hz(plant, noise=0.002, **options):
    random = np.random.default_rng(0)

    def source(hz):
        return Tone(hz, plant(hz) + noise * complex(*random.normal(size=2)) / 2**0.5, noise, 0.1, 2000, 12)

    (sweep := OpenLoopSweep(BOARD, source, lambda *_: None, **options)).run()
    assert len(sweep.tones) <= MOST_TONES
    return np.setdiff1d(sweep.response.frequency_hz, GRID_HZ)


@pytest.mark.parametrize("plant", [mode(400, 0.3), mode(400, 0.3, 4e-3)], ids=["smooth", "a long delay"])
def test_a_smooth_plant_needs_only_the_papers_tones(plant):
    assert len(further_hz(plant)) == 0


def test_noise_alone_asks_for_no_more_in_the_band():
    assert not (further_hz(lambda hz: 0.0) < 1960).any()


def test_a_sharp_mode_between_two_tones_gets_tones_of_its_own():
    found = further_hz(mode(415, 0.01))
    assert (np.abs(found - 415).min() < 3, np.abs(found - 415).max() < 45) == (True, True)


def test_the_band_widens_to_where_the_plant_is_flat_and_has_rolled_off():
    assert further_hz(lambda hz: 1 / (1 + 1j * hz / 3)).min() < 1.7
    assert further_hz(lambda hz: 1j * hz / (300 + 1j * hz), noise=1e-5).min() > 10  # it has no gain at 0 Hz
    assert 4000 < further_hz(mode(2500, 0.5)).max() < 7000
    assert further_hz(mode(2500, 0.5), allows=lambda hz: hz < 2200).max() < 2200


@pytest.mark.parametrize("lost_share", [0.0, 0.4])
def test_a_tones_uncertainty_is_its_true_scatter_however_many_samples_are_lost(lost_share):
    control, errors, said = 0.4 + 0.1 * np.sin(2 * np.pi * np.arange(3000) / 100), [], []
    for seed in range(60):
        output = 2 * control + 0.05 * np.random.default_rng(seed).normal(size=3000)
        output[np.arange(3000) % 170 < 170 * lost_share] = np.nan
        tone = estimate_tone(control, output, 500, 50e3)
        errors.append(abs(tone.response - 2))
        said.append(tone.uncertainty)
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(np.mean(said), rel=0.2)
    assert (tone.sensitivity, tone.coherence > 0.99) == (pytest.approx(1), True)
