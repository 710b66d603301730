"""Curves that flatten: `identify` must cut them so that they verify, and `design` must say what to do with the rest."""

import json
import re

import numpy as np
import pytest

from coanda.design import design_controller, quantise
from coanda.design.identification import fit_curve
from coanda.design.quantise.inverse_table import cut_for_table
from coanda.design.rig.reader import changed
from coanda.sim.benches import stimuli
from coanda.sim.loop import play
from support import ScoredModel, example_design, only, soak

pytestmark = pytest.mark.slow

PAPER = example_design().rig
# Each is the deflection for a share of the largest amplitude, and the lowest share.
SHAPES = {
    "past its peak": (lambda x: example_design().curve(1.2 * x), 0),
    "a sine's crest": (lambda x: np.sin(2 * x), 0),
    "saturating": (lambda x: np.tanh(4 * x), 0),
    "clipped": (lambda x: np.minimum(x, 0.75), 0),
    "saturating both ways": (lambda x: np.sin(2 * x), -1),
    "flat at the start": (lambda x: x**2, 0),
}


def fitted(shape, lowest, peak_v, seed=0):
    share = np.linspace(lowest, 1, 20_000)
    deflection = shape(share) + 0.02 * np.random.default_rng(seed).normal(size=len(share))
    return fit_curve(peak_v * share, deflection, (peak_v * lowest, peak_v)).curve


def design_with(curve, limits):
    table = {"numerator": list(curve.numerator), "denominator": list(curve.denominator), "scaled_at_volts": curve.high}
    return design_controller(changed(PAPER, actuator={"limits_volts": limits, "curve": table}, flow=None))


def cut_limits(curve):
    cut = cut_for_table(curve, PAPER.hardware)
    return [cut.low, cut.high]


def walked(design):
    scored = ScoredModel(design)
    play(stimuli.sweep(design, scored.parameters, 10_000), scored)
    return scored.scoreboard.result


@pytest.mark.parametrize(("peak_v", "stroke_left"), [soak(0.8, 0.99), (0.1, 0.97)])
@pytest.mark.parametrize("name", only(["saturating", "flat at the start"], list(SHAPES)))
def test_a_fitted_curve_is_cut_until_the_table_follows_it(name, peak_v, stroke_left):
    curve = fitted(*SHAPES[name], peak_v)
    design = design_with(curve, cut_limits(curve))
    assert quantise(design).warnings == []
    assert walked(design).failure is None
    assert np.ptp(design.curve.control_limits) > stroke_left * np.ptp(curve.control_limits)


@pytest.mark.parametrize("shape", [lambda x: x, lambda x: x + 0.3 * x**2])
def test_a_curve_that_the_table_follows_keeps_its_limits(shape):
    assert cut_limits(fitted(shape, -1, 0.8)) == [-0.8, 0.8]


def test_the_warning_names_limits_that_verify():
    curve = fitted(*SHAPES["clipped"], 0.1)
    whole = design_with(curve, [curve.low, curve.high])
    assert "`drive` is" in walked(whole).failure
    (warning,) = quantise(whole).warnings
    narrowed = design_with(curve, json.loads(re.search(r"limits_volts to (\[.*\])", warning)[1]))
    assert quantise(narrowed).warnings == []
    assert walked(narrowed).failure is None


def test_a_dead_band_in_mid_range_is_named_and_not_blamed_on_the_limits():
    curve = fitted(lambda x: x - np.clip(x, -0.12, 0.12), -1, 0.8)
    assert cut_limits(curve) == [-0.8, 0.8]
    design = design_with(curve, [-0.8, 0.8])
    (warning,) = quantise(design).warnings
    near_v, lsb = map(float, re.search(r"Near (\S+) V.* be (\d+) LSB", warning).groups())
    assert abs(near_v) < 0.1
    assert lsb == pytest.approx(walked(design).drive_error_lsb, rel=0.1)
    assert "gentler curve" in warning
