import re
from contextlib import closing
from dataclasses import astuple

import numpy as np
import pytest
from scipy import signal

from coanda.design import ensemble_average, paper_filter, step_times
from coanda.design.recordings import read_recording, responses
from coanda.host import Experiments, InputError
from coanda.signals.capture import joined
from coanda.workflows.measurement.mean_step import final_level, why_not_timed
from support import example_design, read_capture, run, run_json

pytestmark = pytest.mark.slow


def test_captures_are_aligned_to_the_excitation_to_the_sample(board):
    with Experiments(board) as experiments:
        step = experiments.step(0.1, 0.5, 0.02, table=True)
        ramp = experiments.ramp(0.0, 0.8, 0.1)
        _, sine = experiments.tone(50e3 / 64, 0.4, 5000 * 2.5 / 65536, settle_s=64 / 50e3)
    assert step.control_v == pytest.approx(0.5, abs=1e-4)
    assert step.measured[:36].mean() < 25 < step.measured[70:100].mean()
    assert ramp.control_v == pytest.approx(8 * ramp.time_s, abs=8e-5)  # a sample's slip would be twice that
    assert sine.control_v[:500] == pytest.approx(
        0.4 + 5000 * 2.5 / 65536 * np.sin(2 * np.pi * np.arange(500) / 64), abs=1e-4
    )
    assert board.status().control_v == 0


def test_a_step_is_at_time_0_though_the_board_takes_its_level_early(board):
    controls = []
    with Experiments(board) as experiments, closing(board.stream()) as stream:
        controls.append(next(stream))
        steps = [experiments.step(0.1, 0.5, 0.002) for _ in range(8)]
        while np.sum(np.diff(joined(controls).control_v) > 0.3) < len(steps):
            controls.append(next(stream))
        controls.append(next(stream))
    whole = joined(controls)
    for step, first in zip(steps, np.flatnonzero(np.diff(whole.control_v) > 0.3) + 1, strict=True):
        assert np.array_equal(step.measured, whole.measured[first : first + 100])


def test_a_weak_tone_dwells_longer_but_not_for_ever(board):
    with Experiments(board) as experiments:
        strong, short = experiments.tone(400, 0.4, 0.3)
        weak, long = experiments.tone(1500, 0.4, 0.0005, most_s=0.15)
    truth = 500 * example_design().plant.response(2 * np.pi * 400 / 50e3)
    assert strong.response == pytest.approx(truth, rel=0.05)
    assert (len(short.time_s), len(long.time_s)) == (2000, 7500)
    assert strong.snr_db > 10 > weak.snr_db


def test_experiments_refuse_to_pass_the_limits_or_to_stop_a_running_loop(server, board):
    with Experiments(board) as experiments, pytest.raises(InputError, match="outside the board's limits"):
        experiments.tone(100, 0.6, 0.3)
    board.start()
    with pytest.raises(InputError, match="left running"), Experiments(board):
        pass
    assert board.status().running


def test_measure_saves_files_that_the_other_commands_read(server):
    port = ("--port", server.url)
    assert run_json("measure", "noise", "n.mat", "--seconds", 0.5, *port)["rms"] == pytest.approx(5, rel=0.2)
    assert run_json("measure", "ramp", "r.npz", "--seconds", 0.5, *port)["gain_per_volt"] == pytest.approx(
        113.7, rel=0.04
    )
    assert run_json("measure", "carrier", "c.csv", "--seconds", 0.7, *port)["recommended_carrier_hz"] == pytest.approx(
        2750, abs=250
    )
    run_json("measure", "response", "f.csv", "--seconds", 0.03, "--compensate", "c.csv", "--max-output", 300, *port)
    frequency, response, _ = astuple(responses.frequency_response(read_recording("f.csv"))[0])
    below = frequency < 800
    assert response[below] == pytest.approx(
        example_design().plant.response(2 * np.pi * frequency[below] / 50e3), rel=0.12
    )
    assert run_json("inspect", "r.npz")["rows"] == 25_000
    assert run("measure", "chirp", "x.csv", *port).exit_code == 2


def test_one_noisy_step_gives_no_settling_time_and_many_give_the_true_rise(server):
    one = run("measure", "step", "s.csv", "--port", server.url)
    assert re.search(r"Final output +\S+ Pa.*Settling to within 5 % +not known", one.stdout, re.DOTALL)
    assert re.search(r"Noise hides the settling time.*Average about [\d,]+ runs.*--runs", one.stderr)
    many = run_json("measure", "step", "s.csv", "--seconds", 0.02, "--runs", 25, "--port", server.url)
    low, high = many["bounds"]["rise_ms"]
    plant = example_design().rig.plant
    true_step = signal.lfilter(plant.numerator, plant.denominator, np.arange(200) >= plant.delay_samples)
    assert low <= np.argmax(true_step >= 0.9 * 0.227344) / 50 <= high < low + 0.1
    assert np.std(read_capture("s.csv")["measured"][500:]) < 3  # one run has over 5
    assert many["final"] == pytest.approx(500 * 0.227344 * read_capture("s.csv")["control_v"][-1], abs=1)


def test_a_step_that_is_still_moving_has_no_final_level_to_be_timed_against():
    creeping = 1 - np.exp(-np.arange(1000) / 500) + np.random.default_rng(0).normal(0, 0.02, 1000)
    assert "still moving" in why_not_timed(final_level(creeping), 0, "mm")
    assert why_not_timed(final_level(creeping[-1] + np.random.default_rng(0).normal(0, 0.02, 1000)), 0, "mm") is None


@pytest.mark.filterwarnings("ignore:Noise")
def test_the_papers_averaging_and_timing_work_on_captures(board):
    board.start()
    steps = []
    for _ in range(12):
        board.step(0, 0.01)
        steps.append(board.step(74, 0.02, before_s=0.005))
    time, mean = steps[0].time_s, ensemble_average(step.measured for step in steps)
    control = ensemble_average(step.control_v for step in steps)
    assert control[time < 0][-1] < 0.03
    assert control[time >= 0][0] > 0.3
    assert step_times(time, paper_filter(mean, 50e3, resonance_hz=0), 74)["rise_ms"] == pytest.approx(1.7, abs=0.15)
