"""Margins from a few noisy points."""

from dataclasses import astuple

import numpy as np
import pytest

from coanda.design.controller.analysis import loop_margins
from coanda.design.controller.measured_loop import MeasuredLoop
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.reports.measured_loop import loop_bode
from support import example_design

RATE_HZ = 50e3


def delayed_integrator(hz):
    return 45 / (1j * hz) * np.exp(-2j * np.pi * hz * 1.4e-3)


def with_a_mode(hz):
    return delayed_integrator(hz) / (1 - (hz / 700) ** 2 + 0.1j * hz / 700)


def true_margins(gain):
    to_hz = RATE_HZ / (2 * np.pi)
    return loop_margins(lambda angles: gain(angles * to_hz), np.geomspace(5, 2000, 4000) / to_hz, RATE_HZ)


def measured(gain, hz, shares, seed):
    noise = np.random.default_rng(seed).normal(size=(len(hz), 2)) @ [1, 1j] / np.sqrt(2)
    sensitivity = 1 / (1 + gain(hz) * (1 + shares * noise))
    return MeasuredLoop(FrequencyResponse(hz, sensitivity, shares * np.abs(gain(hz) * sensitivity**2)), RATE_HZ)


def test_a_noisy_tone_beside_a_sure_one_spoils_neither_the_margins_nor_their_uncertainty():
    hz = np.array([10, 25, 31, 39, 44.5, 46, 49, 62, 78, 98, 124, 156, 176, 183, 196, 247, 312])
    shares = np.where(np.isin(hz, [44.5, 98, 124, 156, 176]), 0.012, np.where(hz < 100, 0.07, 0.16))
    loops = [measured(delayed_integrator, hz, shares, seed) for seed in range(20)]
    errors = np.array([astuple(loop.margins) for loop in loops]) - astuple(true_margins(delayed_integrator))
    assert (np.abs(errors).max(axis=0) < [0.4, 2, 1.5, 0.03]).all()
    said = np.mean([astuple(loop.uncertainty) for loop in loops], axis=0)
    assert errors.std(axis=0) / said == pytest.approx([1, 1, 1, 1], abs=0.5)


def test_a_resonance_is_not_smoothed_away():
    hz = np.union1d(np.geomspace(10, 1500, 23), np.linspace(600, 800, 9))
    found, true = measured(with_a_mode, hz, np.full(len(hz), 0.02), 0).margins, true_margins(with_a_mode)
    assert true.gain_db < 6
    assert found.gain_db == pytest.approx(true.gain_db, abs=0.5)


def test_faint_tones_count_the_turns_up_to_a_resonance_that_stands_clear_again():
    hz = np.union1d(np.geomspace(10, 200, 14), [250, 320, 400, 500, 620, 680, 700, 720])
    gain, faint = with_a_mode(hz), (hz > 210) & (hz < 650)
    uncertainty = np.where(faint, 0.33, 0.01) * np.abs(gain / (1 + gain) ** 2)
    loop = MeasuredLoop(FrequencyResponse(hz, 1 / (1 + gain), uncertainty), RATE_HZ)
    assert (loop.gain.clear == ~faint).all()
    assert np.degrees(loop.logarithms[-2].imag) == pytest.approx(-90 - 360 * 700 * 1.4e-3 - 90)


def test_tones_beyond_a_wide_gap_are_drawn_on_the_designs_turn_of_phase():
    design, hz = example_design(), np.array([10, 20, 40, 80, 700, 720, 1400, 1450.0])

    def gain(at_hz):
        return design.plant.response(2 * np.pi * at_hz / RATE_HZ) * design.law.feedback.response(
            2 * np.pi * at_hz / RATE_HZ
        )

    designed, drawn = loop_bode(measured(gain, hz, np.full(len(hz), 0.01), 0), design).bottom.lines[:2]
    assert drawn.get_ydata() == pytest.approx(np.interp(hz, *designed.get_data()), abs=5)
