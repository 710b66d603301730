"""Rigs behind level shifters."""

import pytest

from coanda import sim
from coanda.contract import InputError, read_parameters, write_parameters
from coanda.design import design_controller, quantise
from coanda.design.rig.reader import changed
from coanda.host import Board
from coanda.workflows.identification.campaign import conditions_for
from support import example_design, parameters_of
from virtual import holding, serving


def shifted(**tables):
    return changed(example_design().rig, **tables)


def test_ten_volts_either_way_at_both_converters():
    sensor = {"range_volts": [-10, 10], "unforced_volts": -2.5}
    design = design_controller(shifted(sensor=sensor, actuator={"range_volts": [-10, 10]}))
    parameters = read_parameters(write_parameters(quantise(design).parameters, "parameters.json"))
    assert (parameters.hardware.adc_span_volts, parameters.hardware.dac_span_volts) == (20, 20)
    assert (parameters.tare, parameters.adc_low, design.rig.sensor_range) == (24576, -32768, (-3750, 6250))
    run = sim.simulate(design, "step", engine="fixed", reference=50, ideal=True)
    assert run.trace.measured[-200:].mean() == pytest.approx(50, abs=0.3)


def test_a_sensor_rests_mid_range_unless_told():
    assert shifted(sensor={"range_volts": [-10, 10], "unforced_volts": None}).tare == 32768


@pytest.mark.parametrize(("ends", "centred"), [([-10, 10], True), ([0, 10], False)])
def test_no_drive_is_0_v_at_the_actuator(ends, centred):
    assert shifted(actuator={"range_volts": ends, "carrier_hz": 0}).hardware.centred == centred


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"sensor": {"unforced_volts": -1}}, "sensor.unforced_volts: is beyond the ADC's 0 to 3.3 V.*range_volts"),
        ({"sensor": {"range_volts": [2, 5]}}, "sensor.unforced_volts: is beyond the ADC's 2 to 5 V"),
        ({"sensor": {"range_volts": [10, -10]}}, r"sensor.range_volts: .*\[lower, upper\]"),
        ({"sensor": {"range_volts": [1000, 1001]}}, "sensor.range_volts: lies over 100 times"),
        ({"sensor": {"range_volts": [0, 5]}, "converters": {"adc_span_volts": 10}}, "adc_span_volts: is not the 5 V"),
        ({"actuator": {"range_volts": [-2, 8]}}, "actuator.range_volts: must start at 0 V, or lie evenly"),
        ({"actuator": {"range_volts": [-0.5, 0.5]}}, "limits_volts: 0.8 V is beyond the DAC"),
        ({"actuator": {"range_volts": [0, 5], "limits_volts": [-1, 1], "carrier_hz": 0}}, "go below 0 V"),
    ],
)
def test_a_range_that_cannot_be_is_refused(tables, words):
    with pytest.raises(InputError, match=words):
        shifted(**tables)


@pytest.mark.slow
def test_a_board_gives_its_tare_in_the_sensors_own_volts():
    rig = shifted(sensor={"range_volts": [-1.65, 1.65], "unforced_volts": -0.4})
    with serving(rig=rig) as server:
        with Board(server.url) as board:
            with pytest.raises(InputError, match=r"sensor.range_volts: is not the board's"):
                conditions_for(board, rig, None)
            board.load(parameters_of(rig))
            board.tare()
            holding(board)
        with Board(server.url) as board:
            assert board.status().tare_v == board.tare_v == pytest.approx(-0.4, abs=2e-3)
