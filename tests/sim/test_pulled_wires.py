"""Faults with noise on them stop the drive, and healthy loops run on."""

import numpy as np
import pytest
from textbook import PLANTS

from coanda.design.rig.reader import changed, rig_from
from coanda.host import Board, Experiments, InputError
from coanda.sim.surroundings import Surroundings
from coanda.sim.twin import twin_model
from coanda.sim.virtual.board import Sensor
from coanda.workflows.controller.preparation import prepare
from stage import on_the_stage, stage, stage_file
from support import example_design, only, parameters_of, run, soak, tables_for
from virtual import holding, pass_time, serving

pytestmark = pytest.mark.slow
BRIEFLY = {"max_saturated_s": 0.5}


def seconds_until_it_stops(server, board, most_s):
    began_s = server.seconds
    while board.status().running and server.seconds < began_s + most_s:
        pass_time(server, most_s / 50)
    return None if board.status().running else server.seconds - began_s


@pytest.mark.parametrize(
    ("sensor", "fault", "seconds"),
    [
        (Sensor.AT_LOW_RAIL, "sensor_railed", (0, 0.2)),
        soak(Sensor.AT_HIGH_RAIL, "sensor_railed", (0, 0.2)),
        (Sensor.OPEN, "stalled", (5, 5.3)),
        (Sensor.STUCK, "stalled", (5, 5.3)),
    ],
)
def test_a_sensor_that_is_shorted_open_or_stuck_stops_the_drive(sensor, fault, seconds):
    with on_the_stage() as (server, board):
        holding(board, 5)
        server.board.conditions.sensor = sensor
        board.set_reference(-8)
        assert seconds[0] < seconds_until_it_stops(server, board, 6) < seconds[1]
        pass_time(server, 0.03)
        assert (fault in board.status().faults, server.board.probes.drive) == (True, 0)


@pytest.mark.parametrize("demand", [{"sine": 20, "offset": 5}, {"pulse": 3, "offset": 5}, {"pulse": 40, "offset": 15}])
def test_a_waveform_does_not_hide_a_stuck_sensor(demand):
    with on_the_stage(actuator=BRIEFLY, controller={"feedforward": 1.0, "kp": 0.1, "ki": 150.0}) as (server, board):
        holding(board, 4)
        board.play(**demand, amplitude=8, forever=True)
        server.board.conditions.sensor = Sensor.STUCK
        assert seconds_until_it_stops(server, board, 3)


def test_a_supply_that_is_lost_for_good_stops_the_noisy_valve(server, board):
    board.load(parameters_of(changed(example_design().rig, actuator=BRIEFLY)))
    holding(board)
    server.board.conditions.flow_gain = 0
    assert 0.5 < seconds_until_it_stops(server, board, 1.5) < 0.8
    assert "came no nearer" in run("status", "--port", server.url).stdout


def test_an_unstable_loop_that_reaches_only_one_limit_stops():
    with on_the_stage(actuator=BRIEFLY | {"limits_volts": [-1.0, 0.2]}) as (server, board):
        holding(board, 3)
        server.board.conditions.flow_gain = 3.2
        board.set_reference(14)
        assert seconds_until_it_stops(server, board, 3)
        assert (board.status().faults[-1], board.status().saturations) == ("stalled", ["control_high"])


def test_a_limit_of_0_v_never_counts_even_behind_a_curve_with_an_offset():
    one_sided = {"limits_volts": [0.0, 1.0], "range_volts": [-1.25, 1.25], "curve": {"numerator": [0.1, 0.9]}}
    with on_the_stage(actuator=BRIEFLY | one_sided) as (server, board):
        board.start()
        board.set_reference(-10)
        assert (seconds_until_it_stops(server, board, 1.5), board.status().saturated) == (None, "low")


def test_nor_does_a_hold_or_a_waveform_that_saturates_at_its_edges():
    with on_the_stage(actuator=BRIEFLY) as (server, board):
        holding(board, 15)
        board.play(pulse=10, amplitude=15, offset=15.5, forever=True)
        assert seconds_until_it_stops(server, board, 1.5) is None
        assert "control_high" in board.status().saturations
        board.set_reference(40)
        pass_time(server, 0.1)
        board.hold()
        assert seconds_until_it_stops(server, board, 1) is None


def test_a_slow_plant_may_sit_at_its_limit_while_it_comes_nearer():
    lag = {"continuous": {"numerator": [1.0], "denominator": [3.0, 1.0]}}
    rig = with_half_a_step(rig_from(tables_for(lag, 500.0, method="pid", kp=20.0, ki=40.0)))
    assert 6 < parameters_of(rig).settings.max_saturated_s < 13  # about twice its time constant, or a little more
    with on_the_stage(rig, actuator=BRIEFLY) as (server, board):
        board.start()
        board.set_reference(0.8)
        assert (seconds_until_it_stops(server, board, 2), board.status().saturated) == (None, "high")
        board.set_reference(1.2)  # which it can only come near to
        assert 5 < seconds_until_it_stops(server, board, 20) < 15


def test_a_sensor_that_rests_in_a_rails_band_runs_and_a_short_to_it_still_stops():
    rig = stage(sensor={"unforced_volts": 0.01}, actuator=BRIEFLY | {"limits_volts": [0.0, 1.0]})
    with on_the_stage(rig) as (server, board):
        board.tare()
        with Experiments(board) as experiments:
            assert experiments.step(0.0, 0.3, 0.1).measured[-100:].mean() == pytest.approx(9, abs=0.2)
        board.start()
        assert (seconds_until_it_stops(server, board, 0.7), board.status().faults) == (None, [])
        holding(board, 10)
        server.board.conditions.sensor = Sensor.AT_LOW_RAIL
        assert 0.5 < seconds_until_it_stops(server, board, 1) < 0.7


def test_an_experiment_on_a_sensor_that_is_shorted_ends():
    with on_the_stage() as (server, board), pytest.raises(InputError, match="clipped"), Experiments(board) as run:
        server.board.conditions.sensor = Sensor.AT_HIGH_RAIL
        run.move(0.1, 0.003)


@pytest.mark.parametrize(("key", "value"), [("max_saturated_s", 1e6), ("max_saturated_s", 0), ("ramp_ms", 1e7)])
def test_a_time_that_the_board_cannot_keep_is_refused(key, value):
    refused = run("design", stage_file(actuator={key: value}))
    assert (refused.exit_code, f"actuator.{key}" in refused.stderr) == (2, True)


def with_half_a_step(rig):
    return changed(rig, twin={"sensor_noise_rms": 0.5 * rig.adc_step_volts * rig.sensor.units_per_volt})


def slow_free_mass():
    mass = {"continuous": {"numerator": [0.4], "denominator": [1, 0, 0]}, "unstable": True}
    return rig_from(tables_for(mass, 1000.0, method="pid", max_sensitivity=1.6, max_noise_gain=50))


HEALTHY = {
    "slow free mass": slow_free_mass,
    **{
        name: lambda name=name: example_design(name).rig
        for name in ("paper", "robust", "scheduled", "baseband", "ultrasonic")
    },
    **{name: lambda name=name: with_half_a_step(rig_from(PLANTS[name].tables())) for name in PLANTS},
}


@pytest.mark.parametrize("name", only(["slow free mass"], list(HEALTHY)))
def test_a_healthy_loop_does_not_trip(name):
    prepared = prepare(rig := with_half_a_step(HEALTHY[name]()) if name == "slow free mass" else HEALTHY[name]())
    design, seconds = prepared.design, 1.2 * prepared.parameters.settings.max_saturated_s
    large = design.working_point * (1.5 if design.plant.stable else 2)
    with (
        serving(parameters=prepared.parameters, rig=rig, clock_hz=prepared.clock_hz) as server,
        Board(server.url) as board,
    ):
        board.start()
        for reference in (design.working_point, float(np.clip(large, *0.9 * np.array(rig.sensor_range)))):
            board.set_reference(reference)
            server.board.run(seconds / (1 if reference != design.working_point else 4))
        assert (board.status().running, board.status().output) == (True, pytest.approx(reference, rel=0.1))


def test_a_load_of_other_limits_does_not_jump_an_analogue_reference():
    rig = stage(reference={"source": "analogue", "units_per_volt": 10.0}, controller={"ki": 60.0, "feedforward": 1.0})
    twin = twin_model(rig, surroundings=Surroundings(generator_volts=(2.0, 2.0)))
    with on_the_stage(rig, twin) as (server, board):
        board.start()
        pass_time(server, 0.2)
        pieces = board.stream(0.3)
        control = [next(pieces).control_v]
        board.load(parameters_of(changed(rig, reference={"limits": [0.0, 5.0]})))
        control = np.concatenate([*control, *(piece.control_v for piece in pieces)])
        assert (control[0], control[-1]) == pytest.approx((20 / 30, 5 / 30), abs=0.01)
        assert np.abs(np.diff(control)).max() < 1 / (0.02 * 8000)  # the ramp's slope

        # With a live zero, 0 V would ask for -16.5 µm.
        board.load(parameters_of(changed(rig, reference={"zero_volts": 1.65})))
        pass_time(server, 0.1)
        assert board.status().reference == pytest.approx(3.5, abs=0.05)
        server.board.conditions.second = Sensor.AT_LOW_RAIL
        pass_time(server, 0.1)
        now = board.status()
        assert (now.reference, abs(now.output) < 0.2, "second_low" in now.faults) == (0, True, True)


def test_an_analogue_reference_keeps_within_the_reach_and_needs_a_safe_0_v():
    wide = {"source": "analogue", "units_per_volt": 4.0, "range_volts": [-10.0, 10.0]}
    scale = parameters_of(stage(reference=wide)).analogue
    assert scale.first_reference * 30 * 3.3 / 65536 == pytest.approx(-30, abs=0.1)  # and not the -40 of its range
    refused = run("design", stage_file(reference=wide | {"zero_volts": 5.0}))
    assert (refused.exit_code, "a pulled wire gives 0 V, which would ask for -20" in refused.stderr) == (2, True)


def loaded_stage(**meter):
    heavy = {
        "at": 3.0,
        "continuous": {"modes": [{"frequency_hz": 280, "damping": 0.3, "gain": 1.4e6}], "delay_s": 5e-4},
    }
    searched = {"method": "robust", "kp": None, "ki": None, "schedule": True, "max_states": 3}
    return stage(
        plant={"at": -1.0, "cases": {"heavy": heavy}},
        meter={"unit": "kg", "units_per_volt": 2.0, "zero_volts": 1.0} | meter,
        controller=searched | {"max_sensitivity": 1.6, "max_noise_gain": 3.0},
        twin={"meter_noise_rms": 0.05},
    )


def test_a_pulled_meter_whose_0_v_is_on_the_schedule_gets_the_fallbacks_gains():
    law = prepare(loaded_stage(zero_volts=0.0, range_volts=[-5.0, 5.0])).design.law
    gains = [law.at(reading).integral_gain / law.integral_gain for reading in (-0.1, 0, 0.1, 3)]
    assert (gains[:3], gains[3] > 1.3) == (pytest.approx([1, 1, 1]), True)
