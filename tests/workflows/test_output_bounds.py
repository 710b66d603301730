"""Experiments begin small, and keep the output within bounds."""

from contextlib import contextmanager

import numpy as np
import pytest

from coanda import workflows
from coanda.design import read_rig
from coanda.design.identification import dynamics
from coanda.design.rig.reader import changed
from coanda.host import Board, Experiments, InputError
from coanda.host.excitation.exciter import Exciter
from coanda.workflows.measurement.drive_range import DriveRange
from plants import modes
from support import example_design, example_parameters, run, soak, write_rig
from virtual import recording, serving

pytestmark = pytest.mark.slow

STAGE = example_design("baseband").rig


@pytest.fixture(autouse=True)
def few_tones(monkeypatch):
    monkeypatch.setattr(dynamics, "_PAPER_GRID_HZ", np.arange(100.0, 800.0, 50.0))


@contextmanager
def watched(gain, damping, mode_hz=400):
    """A board on a stage with one mode, and a list that ends up with the largest output of the block."""
    plant = modes(10e3, gain, [(mode_hz, damping)]) | {"delay_samples": 2}
    truth, peaks = changed(STAGE, plant=plant, twin={"turbulence_rms": 0.0, "sensor_noise_rms": 0.02}), []
    with serving(parameters=example_parameters("baseband"), rig=truth) as server, Board(server.url) as board:
        with recording(server, board) as pieces:
            yield board, peaks
    peaks.append(np.abs(np.concatenate(pieces)).max())


def identify(board, **options):
    found = workflows.identify(
        write_rig(STAGE.model_dump(exclude_unset=True, exclude_none=True)), port=board, **options
    )
    return read_rig(found.rig), found


def test_a_resonant_stage_stays_within_its_static_travel_and_is_identified():
    with watched(0.5, 0.03) as (board, peaks):
        _, found = identify(board)
    assert (found.fit_percent > 97, peaks[0]) == (True, pytest.approx(0.5 * 40, rel=0.03))


@pytest.mark.parametrize("late_s", [0.0, 0.1, 0.25])
def test_a_glide_does_not_ring_a_sharp_mode_however_late_the_host_is(monkeypatch, late_s):
    freeze, delays = Exciter.freeze, [late_s]
    with watched(0.5, 0.01, 200) as (board, peaks), Experiments(board) as experiments:
        monkeypatch.setattr(
            Exciter, "freeze", lambda self: (delays and board.capture(delays.pop() or 1e-3), freeze(self))[1]
        )
        experiments.transition_s = 0.15
        for level_v in (0.8, -0.8, 0.8):
            assert experiments.move(level_v, 0.01).control_v == pytest.approx(level_v, abs=1e-4)
    assert peaks[0] == pytest.approx(0.8 * 0.5 * 40, rel=0.04)


def test_a_glide_ends_at_its_level_and_does_not_pass_it(server, board):
    with Experiments(board) as experiments:
        experiments.transition_s = 0.15
        for level_v in (0.4, 0.1):
            assert experiments.move(level_v, 0.01).control_v == pytest.approx(level_v, abs=1e-4)
        assert server.board.probes.peak_drive == pytest.approx(0.4, rel=0.04)


def test_a_high_gain_narrows_the_limits_and_never_meets_the_sensors_rail():
    with watched(60.0, 0.3) as (board, peaks):
        rig, found = identify(board)
        assert board.status().faults == []
    assert 0.8 * 66 < peaks[0] < 66
    assert rig.actuator.limits_volts == pytest.approx([-0.025, 0.025], abs=0.002)
    assert (found.fit_percent > 97, "within the sensor's range" in found.warnings[0]) == (True, True)


@pytest.mark.parametrize("job", [soak("identify"), "step", "ramp", "response"])
def test_max_output_is_kept_to(job):
    with watched(0.5, 0.05) as (board, peaks):
        if job == "identify":
            _, found = identify(board, max_output=5.0)
        else:
            found = workflows.measure(job, "m.csv", port=board, max_output=5.0, seconds=0.2)
    assert 4 < peaks[0] <= 5
    assert "within --max-output 5" in found.warnings[0]


def test_a_plant_with_no_static_gain_still_gets_a_response():
    plant = {"numerator": [0.0, 0.2, -0.2], "denominator": [1.0, -1.5, 0.6], "delay_samples": 2}
    truth = changed(STAGE, plant=plant, twin={"turbulence_rms": 0.0, "sensor_noise_rms": 0.05})
    with serving(parameters=example_parameters("baseband"), rig=truth) as server:
        assert workflows.measure("response", "m.csv", port=server.url).lowest_snr_db > 45


@pytest.mark.parametrize(("overshoot", "level_v"), [(0.0, 0.5), (3.0, 0.23)])
def test_a_step_is_made_smaller_for_an_overshoot_and_not_for_noise(overshoot, level_v):
    levels, outputs = np.array([0, 0.004, 0.016, 0.06, 0.25, 1]), np.array([0, -0.02, 0.3, 1.2, 5, 20])
    drive_range = DriveRange(levels, outputs, (-0.02, 20), 0.01, 0.05, False, [])
    record = np.array([0, 2.5 * (1 + overshoot), 2.5])
    assert drive_range.scaled_down(0.5, 0.125, record) == pytest.approx(level_v, abs=0.011)


def test_a_limit_that_the_noise_fills_is_refused_before_the_drive_is_raised(server, board):
    for words in (("measure", "ramp", "r.csv", "--max-output", 3), ("measure", "ramp", "r.csv", "--max-output", -1)):
        assert run(*words, "--port", server.url).exit_code == 2
    assert server.board.probes.peak_drive == 0
    board.set_reference(50)
    board.start()
    with pytest.raises(InputError, match="leaves no room for a sine"):
        workflows.measure("loop", "l.csv", max_output=55.0, port=board)
