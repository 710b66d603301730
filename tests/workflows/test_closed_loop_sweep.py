"""How far a sweep's margins scatter, over many runs on a linear loop with seeded noise."""

from types import SimpleNamespace

import numpy as np
import pytest

from coanda.design.controller.analysis import margins
from coanda.design.plant.model import plant_of
from coanda.signals.tones import Tone
from coanda.workflows.measurement.closed_loop_sweep import ClosedLoopSweep
from coanda.workflows.measurement.loop_margins import sweep_for_margins
from support import example_design, stronger_and_later

pytestmark = pytest.mark.slow

RATE_HZ = 50e3
BOARD = SimpleNamespace(sample_rate_hz=RATE_HZ, carrier_hz=2750, hardware=SimpleNamespace(drive_rate_hz=RATE_HZ))


class NoisyLoop:
    """Stands in for an Injection. Its amplitudes and noise are those of the paper's rig on the virtual board."""

    most_control_v, most_output_v, least_amplitude_v = 0.1, 0.017, 1e-4
    sensor_volts_per_volt, noise_at_the_input_v = 0.36, 0.17

    def __init__(self, plant, feedback, seed):
        self.plant, self.feedback, self.random = plant, feedback, np.random.default_rng(seed)

    def tone(self, frequency_hz, amplitude_v, samples, look, patience):
        angle = 2 * np.pi * frequency_hz / RATE_HZ
        plant = complex(self.plant.response(angle))
        gain = plant * complex(self.feedback.response(angle))
        sensitivity = 1 / (1 + gain)
        error = self.noise_at_the_input_v * abs(gain * sensitivity) / amplitude_v / np.sqrt(samples)
        noisy = sensitivity + error * complex(*self.random.normal(size=2)) / np.sqrt(2)
        in_volts = self.sensor_volts_per_volt * plant / abs(self.plant.response(0.0))
        return Tone(frequency_hz, in_volts, 1e-12, amplitude_v, samples, 12, noisy, error)


def test_a_high_peak_is_measured_well_inside_a_tenth():
    plant, feedback = plant_of(stronger_and_later()), example_design().law.feedback
    true, errors = margins(plant, feedback, RATE_HZ).peak_sensitivity, []
    for seed in range(30):
        sweep_for_margins(
            sweep := ClosedLoopSweep(BOARD, NoisyLoop(plant, feedback, seed), None, lambda *_: None), None
        )
        errors.append(sweep.loop.margins.peak_sensitivity - true)
    assert true > 2.5
    assert np.sqrt(np.mean(np.square(errors))) < 0.025
