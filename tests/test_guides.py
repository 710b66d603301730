"""The tutorial and the worked guides, run as they are written."""

import numpy as np
import pytest

from coanda.design import read_rig
from coanda.workflows.measurement import loop_margins
from manual import blocks, figures, in_a_shell, in_lockstep, lines_not_printed, page

pytestmark = pytest.mark.slow


@pytest.fixture(params=[in_lockstep, pytest.param(in_a_shell, marks=[pytest.mark.soak, pytest.mark.live])])
def runner(request):
    return request.param


@pytest.fixture
def follow(runner, no_rivals):
    """Runs a guide, checks that it prints what it shows, and returns all that it printed."""

    def follow_(name):
        guide = page(name)
        said = runner("".join(blocks(guide, "sh")))
        assert lines_not_printed(guide, said) == [], said
        return said

    return follow_


def test_the_tutorial(follow, fewer_tones, instant_verify, monkeypatch):
    monkeypatch.setattr(loop_margins, "_ROUNDS", 1)  # tests/host/test_in_loop.py checks how sure the margins get
    follow("tutorial.md")
    assert read_rig("measured/rig.toml").plant.delay_samples == pytest.approx(51, abs=3)
    for name in ("first.csv", "gentle.csv"):
        assert np.loadtxt(name, delimiter=",", skiprows=1)[:, 1].mean() == pytest.approx(50, abs=1)


def test_the_valves_pulse_keeps_its_time_while_the_supply_drifts(follow, runner):
    said = follow("pulsing-valve.md")
    assert figures(said, "Phase of the fundamental") == pytest.approx([-12.5, -12.5], abs=1)
    assert figures(said, "Gain of the fundamental") == pytest.approx([1, 1], abs=0.03)
    if runner is in_lockstep:  # in a shell, how far the board's time has gone depends on the machine
        early, late = (np.genfromtxt(name, delimiter=",", names=True) for name in ("early.csv", "late.csv"))
        assert late["second_channel"].mean() > 1.15 * early["second_channel"].mean()
        assert "Following the trigger" in said


def test_the_stage_scans_without_its_hum(follow):
    said = follow("scanning-stage.md")
    assert figures(said, "Noise about that mean, RMS") == pytest.approx([0.16, 0.033], rel=0.1)
    assert figures(said, "Error before learning, RMS") == pytest.approx([0.195], rel=0.1)
    assert figures(said, "Error of the mean period, RMS")[0] < 0.02
    assert figures(said, "Error with all the noise, RMS") == pytest.approx([0.033], rel=0.15)
