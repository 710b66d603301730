"""Judging requirements and margins from measured points."""

import numpy as np
import pytest

from coanda.design.controller.analysis import Peaks, margins
from coanda.design.controller.law import Feedback, Resonators
from coanda.design.controller.measured_loop import MeasuredLoop
from coanda.design.controller.promises import measured_compliance
from coanda.design.controller.requirements import Band, Bandwidth, Mask, QuietDrive, Rejection
from coanda.design.controller.specification import Specification
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.lti.system import constant
from support import example_design

HZ = np.array([1.0, 10, 50, 100])
CONTROL = np.random.default_rng(0).normal(0.3, 0.01, 4000)


@pytest.mark.parametrize(
    ("requirement", "error", "met"),
    [
        (Rejection(50, 1, 20, 0.2), 0.002, True),
        (Rejection(50, 1, 30, 0.2), 0.002, False),
        (Rejection(50, 1, 25, 0.2), 0.011, None),
        (Rejection(70, 1, 20, 0.2), 0.002, None),
        (Mask(Band((1, 10), (-20, -5))), 0.002, True),
        (Mask(Band((1, 10), (-20, -8))), 0.002, False),
        (Bandwidth(60), 0.002, True),
        (Bandwidth(99), 0.002, False),
        (QuietDrive(0.011), 0.002, True),
        (QuietDrive(0.009), 0.002, False),
    ],
)
def test_a_verdict_claims_only_what_the_points_show(requirement, error, met):
    loop = MeasuredLoop(FrequencyResponse(HZ, np.array([0.05, 0.5, 0.05, 1]) + 0j, np.full(4, error)), 1e3)
    assert [each.met for each in measured_compliance(Specification(Peaks(2, 2), (requirement,)), loop, CONTROL)] == [
        met
    ]


def test_no_curve_is_drawn_across_a_resonator():
    plant, hz, pole = example_design().plant, np.geomspace(10, 1500, 60), np.exp(2j * np.pi * 120 / 50e3 - 3e-6)
    feedback = Feedback(constant(0.0), 0.03, Resonators(np.array([pole]), np.array([-6e-4j]))).system
    controller = feedback.response(2 * np.pi * hz / 50e3)
    sensitivity = 1 / (1 + plant.response(2 * np.pi * hz / 50e3) * controller)
    points, inverse = (FrequencyResponse(hz, each, 1e-5 * np.abs(each)) for each in (sensitivity, 1 / controller))
    true, known = margins(plant, feedback, 50e3), MeasuredLoop(points, 50e3, inverse, feedback)
    assert known.margins.crossovers_hz == pytest.approx(true.crossovers_hz, rel=0.002)
    assert known.margins.peak_sensitivity == pytest.approx(true.peak_sensitivity, rel=0.01)
    for unknown in (MeasuredLoop(points, 50e3, inverse), MeasuredLoop(points, 50e3, inverse, feedback.scaled(2))):
        ((low, high),) = unknown.unseen_hz
        assert low < 120 < high
        assert unknown.margins.peak_sensitivity <= 1.01 * true.peak_sensitivity
