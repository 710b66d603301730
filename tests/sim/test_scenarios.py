import numpy as np
import pytest

from coanda.design import design_controller
from coanda.design.rig.reader import changed
from coanda.sim import simulate
from coanda.sim.scenarios import ENGINES
from support import example_design

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("engine", ENGINES)
def test_the_papers_times_on_every_engine(engine):
    step, disturbance, windup = (
        simulate(example_design(), name, engine=engine, ideal=True).figures
        for name in ("step", "disturbance", "windup")
    )
    assert (step["rise_ms"], step["settling_ms"]) == pytest.approx((1.68, 4.3), rel=0.05)
    assert (disturbance["recovery_ms"], disturbance["iae_ms"]) == pytest.approx((7.9, 3.54), rel=0.05)
    assert windup["recovery_ms"] <= 8


@pytest.mark.parametrize(("flow", "recovery_ms"), [(30, 6.7), (35, 6.7), (45, 9.5), (50, 12.9)])
def test_recovery_over_flow(flow, recovery_ms):
    figures = simulate(example_design(), "disturbance", flow_lpm=flow, ideal=True).figures
    assert figures["recovery_ms"] == pytest.approx(recovery_ms, rel=0.05)


def test_the_printed_anti_windup_gain_is_honoured_and_does_almost_nothing():
    design = design_controller(changed(example_design().rig, controller={"anti_windup": 1e-5}))
    assert simulate(design, "windup", engine="fixed", ideal=True).figures["recovery_ms"] == pytest.approx(145, rel=0.05)


def test_noise_follows_its_seed():
    first, again, other = (simulate(example_design(), "step", seed=seed).trace.measured for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("ideal", [False, True])
def test_an_overshoot_that_the_noise_makes_is_pointed_out(ideal):
    run = simulate(example_design(), "step", reference=20, ideal=ideal)
    assert (run.figures["overshoot_percent"] > 5) == ("peak of the noise" in " ".join(run.warnings)) == (not ideal)
