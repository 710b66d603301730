from pathlib import Path

import numpy as np
import pytest

from coanda.design import ensemble_average, paper_filter
from coanda.sim import reproduction
from support import run_json, soak

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("whole", [False, soak(True)])
def test_every_row_has_a_basis_and_differences_are_shown(monkeypatch, whole):
    if not whole:
        monkeypatch.setattr(reproduction, "DISTURBANCE_RUNS", 20)
        monkeypatch.setattr(reproduction, "HELD_FLOWS_LPM", (15, 17, 19, 40, 54, 57))
    found = run_json("reproduce")
    rows = {row["name"]: row for row in found["results"]}
    assert {row["basis"] for row in rows.values()} == {
        "computed",
        "simulated",
        "calibrated assumption",
        "outside the model",
    }
    for name, ours in {
        "Gain margin, W/V = 10, no delay": 19.09,
        "Step rise time, unfiltered": 1.68,
        "Lowest flow that holds 50 Pa": 19,
        "Highest flow that holds 50 Pa": 54,
        "Disturbance response, open loop": 1.42,
    }.items():
        assert rows[name]["ours"] == pytest.approx(ours, rel=0.06)
    recovery, switch = rows["Disturbance recovery, closed loop"], rows["Open-loop full switch at 15 lpm"]
    assert recovery["paper"] == 28
    if whole:  # fewer runs leave too much noise in the mean
        assert recovery["ours"] == pytest.approx(7.9, rel=0.15)
    assert (switch["paper"], switch["ours"]) == (34, None)
    for name, most in (("rise", 5), ("recovery", 7)):
        ours = rows[f"Our extension, with a flow meter: variation of the {name}"]
        assert (ours["paper"], ours["basis"], ours["ours"] <= most) == (None, "simulated", True)
    assert Path(found["report"]).read_text().count("<svg") == 6


def test_the_filter_removes_both_tones_and_the_average_skips_lost_samples():
    time = np.arange(5000) / 50e3
    noisy = 50 + 5 * np.sin(2 * np.pi * 2750 * time) + 5 * np.sin(2 * np.pi * 650 * time)
    assert paper_filter(noisy, 50e3)[1000:-1000] == pytest.approx(50, abs=0.05)
    assert ensemble_average([[1, np.nan], [3, 5]]).tolist() == [2, 5]
