import json
import os
import pty
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from coanda import workflows
from coanda.cli.app import app
from coanda.cli.terminal import Terminal
from coanda.contract import CheckError
from coanda.contract.formats import SWEEP_BITS
from coanda.contract.progress import no_progress
from coanda.design.rig.reader import changed
from coanda.hdl.core.carrier import CarrierModel
from coanda.signals.loopback import ConverterFigures
from coanda.sim.twin import wire_model
from coanda.sim.virtual.board import Sensor
from coanda.sim.virtual.server import Bridge
from coanda.workflows.board.loading import connected
from coanda.workflows.self_test.loopback import record_loopback
from coanda.workflows.self_test.verdict import shows_wire
from support import example_design, first, parameters_of, run, run_json, soak, spawn
from virtual import serving, stays_silent

pytestmark = pytest.mark.slow

RIGS = {
    "paper": ("paper", {}),
    "baseband": ("baseband", {}),
    "dac121": ("paper", {"converters": {"dac": "dac121s101"}}),
    "fast": ("paper", {"sample_rate_hz": 100_000}),
    "from 0 V, with gain stages": (
        "baseband",
        {
            "sample_rate_hz": 500,
            "actuator": {"limits_volts": [0.0, 3.0]},
            "converters": {"adc_span_volts": 10.0, "dac_span_volts": 20.0},
        },
    ),
}


@cache
def parameters_for(name):
    example, changes = RIGS[name]
    return parameters_of(changed(example_design(example).rig, **changes))


@contextmanager
def looped(name="paper", conditions=(), wire=(), **options):
    parameters = parameters_for(name)
    twin = replace(wire_model(parameters.hardware), **dict(wire))
    with serving(parameters=parameters, twin=twin, **options) as server:
        for condition, value in dict(conditions).items():
            setattr(server.board.conditions, condition, value)
        yield server


def self_test(*arguments, **options):
    with looped(*arguments, **options) as server:
        return workflows.selftest(port=server.url, yes=True)


@pytest.mark.parametrize("name", first(3, RIGS))
def test_a_good_board_passes_within_its_limits_and_is_left_silent(name):
    with looped(name) as server:
        found = workflows.selftest(port=server.url, yes=True)
        limit = parameters_for(name).settings.high * parameters_for(name).hardware.control_count_volts
        assert 0.85 * limit < server.board.probes.peak_drive <= limit
        assert stays_silent(server)
    assert (found.passed, found.cause, found.warnings) == (True, None, [])
    assert (found.gain, found.offset_v) == pytest.approx((1, 0), abs=0.002)
    assert (found.delay_samples, found.stuck_bits) == (1, {"adc": [], "dac": []})
    assert found.noise_lsb == pytest.approx(0.57, abs=0.1)  # the wire's, and the rounding
    assert found.linearity_lsb < 1
    assert (found.lost > 0) == (name == "fast")
    assert all(check.passed for check in found.checks)
    assert found.report.read_text().count("<svg") == 2


@pytest.mark.parametrize("name", ["paper", soak("baseband")])
def test_so_does_an_ideal_one(name):
    found = self_test(name, wire={"noise_volts": 0.0}, ideal=True)
    assert (found.passed, found.warnings, found.gain) == (True, [], pytest.approx(1, abs=1e-4))


@pytest.mark.parametrize("name", first(1, ["paper", "dac121", "from 0 V, with gain stages"]))
@pytest.mark.parametrize(
    ("seeded", "cause", "words"),
    [
        ({"wire": {"leak": 0.0}}, "no_wire", "no wire"),
        ({"conditions": {"sensor": Sensor.AT_LOW_RAIL}}, "no_wire", "no wire"),
        ({"conditions": {"sensor": Sensor.UNPLUGGED}}, "swapped_pmods", "swapped"),
        ({"conditions": {"other_dac": 1}}, "wrong_dac", "wrong DAC"),
    ],
)
def test_a_wiring_fault_is_named(name, seeded, cause, words):
    found = self_test(name, **seeded)
    assert (found.passed, found.cause) == (False, cause)
    assert words in found.failure


def test_the_wrong_dac_is_named_the_other_way_round_too():
    assert self_test("dac121", conditions={"other_dac": 1}).cause == "wrong_dac"


def test_a_rig_with_the_gain_and_the_level_of_a_wire_is_not_driven_hard():
    lag = {"numerator": [0.0, 0.3], "denominator": [1.0, -0.7], "delay_samples": 1, "a": None, "b": None, "c": None}
    rig = changed(example_design("baseband").rig, plant=lag, sensor={"unforced_volts": 1.25})
    with serving(parameters=parameters_for("baseband"), rig=rig) as server:
        found = workflows.selftest(port=server.url, yes=True)
        assert server.board.probes.peak_drive <= 0.1
    assert (found.cause, found.gain) == ("rig_attached", pytest.approx(1, abs=0.01))


@pytest.mark.parametrize(("dac_stuck", "is_a_wire"), [(0, False), (1 << 9, True), soak(1 << 10, True)])
def test_small_steps_that_never_arrive_mean_a_rig_unless_a_stuck_bit_can_have_swallowed_them(dac_stuck, is_a_wire):
    with looped(conditions={"dac_stuck": dac_stuck}) as server, connected(server.url) as board:
        records = record_loopback(board, lambda *_: None, lambda _: False)
    records.steps = [0 * step + step[0] for step in records.steps]
    assert shows_wire(records) == is_a_wire


def test_swapped_pmods_are_never_driven():
    with looped(conditions={"sensor": Sensor.UNPLUGGED}) as server:
        for _ in range(2):  # the second time, the fault is flagged already
            assert workflows.selftest(port=server.url, yes=True).cause == "swapped_pmods"
        assert server.board.probes.peak_drive == 0


@pytest.mark.parametrize("ideal", [False, soak(True)])
@pytest.mark.parametrize("name", ["paper", "baseband"])
def test_so_is_a_rig_that_is_still_attached(name, ideal):
    with serving(parameters=parameters_for(name), rig=example_design(name).rig, ideal=ideal) as server:
        result = run("selftest", "--port", server.url, "--yes", "--json")
        assert 0 < server.board.probes.peak_drive <= 0.1 * example_design(name).rig.actuator.peak_volts
    assert (result.exit_code, json.loads(result.stdout)["cause"]) == (1, "rig_attached")
    assert "rig is probably still attached" in result.stderr


@pytest.mark.parametrize(
    ("adc", "dac"),
    first(2, [([3, 7], []), ([], [6, 10]), ([11], []), ([], [15]), ([0], []), ([], [1]), ([], [2]), ([], [13])]),
)
def test_stuck_bits_are_found(adc, dac):
    masks = {"adc_stuck": sum(1 << bit for bit in adc), "dac_stuck": sum(1 << bit for bit in dac)}
    found = self_test(conditions=masks)
    assert (found.cause, found.stuck_bits) == ("stuck_bits", {"adc": adc, "dac": dac})


def test_the_lowest_judged_bit_is_told_right_whatever_the_noise():
    with looped() as server, connected(server.url) as board:
        records = record_loopback(board, no_progress)
    dac_lsb, adc_lsb, carrier = 2.5 / 2**16, 3.3 / 2**12, CarrierModel(SWEEP_BITS)
    amplitude, step = round(records.sine_amplitude_v / dac_lsb), round(records.sine_turns * 2**SWEEP_BITS)
    words = 2**15 + np.array([carrier.step(amplitude, step) for _ in records.sine])
    for seed in range(30):
        noise = np.random.default_rng(seed).normal(0, 0.5, len(words))
        for mask in (0, 0b10):
            readings = np.rint((words | mask) * dac_lsb / adc_lsb + noise) * adc_lsb
            assert ConverterFigures(replace(records, sine=readings)).dac_bits[1] == bool(mask)


@pytest.mark.parametrize(
    ("wire", "cause", "figure", "value"),
    [
        ({"leak": 0.9, "unforced_volts": 0.9 * 1.25}, "gain", "gain", 0.9),
        ({"unforced_volts": 1.31}, "offset", "offset_v", 0.06),
        ({"noise_volts": 0.008}, "noise", "noise_lsb", 9.93),
        # The drive reaches the ADC through the twin's plant, here a bare delay.
        ({"leak": 0.0, "transition": np.diag([1.0, 0.0]), "delay_drives": 3}, "rig_attached", "delay_samples", 4),
    ],
)
def test_each_figure_is_measured_and_can_fail(wire, cause, figure, value):
    found = self_test(wire=wire | ({"amplitude_range": (-2.0, 2.0)} if "transition" in wire else {}))
    assert (found.cause, getattr(found, figure)) == (cause, pytest.approx(value, rel=0.02))


def test_a_bent_line_fails():
    wire = wire_model(parameters_for("paper").hardware)
    bent = {"curve": replace(wire.curve, numerator=(0.0, 0.0, 0.02)), "amplitude_range": (-2.0, 2.0)}
    found = self_test(wire=bent | {"transition": np.diag([1.0, 0.0])})
    assert (found.cause, found.linearity_lsb) == ("linearity", pytest.approx(0.02 * 0.76**2 / 2 / 0.000806, rel=0.05))


def test_a_link_that_loses_samples_fails():
    found = self_test(bridge=Bridge("ft231x", 10))
    assert (found.cause, found.gain) == ("link", pytest.approx(1, abs=0.002))


def test_a_stop_ends_it_for_good_and_a_running_loop_is_refused(server):
    def press_once_driving():
        server.board.conditions.button = server.board.probes.peak_drive > 0
        return not server.board.conditions.button

    server.repeat(0.005, press_once_driving)
    with pytest.raises(CheckError, match="was stopped"):
        workflows.selftest(port=server.url, yes=True)
    assert stays_silent(server)

    run_json("start", "--port", server.url)
    assert run("selftest", "--port", server.url).exit_code == 2
    assert run_json("status", "--port", server.url)["running"]


@pytest.mark.parametrize(("answer", "exit_code"), [("\n", 2), ("y\n", 0)])
def test_it_drives_only_after_a_yes(monkeypatch, answer, exit_code):
    monkeypatch.setattr(Terminal, "can_ask", True)
    with looped("baseband") as server:
        result = CliRunner().invoke(app, ["selftest", "--port", server.url], input=answer)
        assert (result.exit_code, server.board.probes.peak_drive > 0) == (exit_code, not exit_code)
    assert "Switch the amplifier off. Is it off?" in result.stderr


@pytest.mark.soak
@pytest.mark.live
def test_the_commands_ask_at_a_terminal_and_nowhere_else(paper_file):
    def at_a_terminal(answer):
        ours, theirs = pty.openpty()
        os.write(ours, answer)
        with spawn("selftest", "--port", url, "--json", stdin=theirs, stderr=subprocess.PIPE) as asking:
            output, said = asking.communicate()
        os.close(ours)
        os.close(theirs)
        assert "Switch the amplifier off. Is it off?" in said
        return asking.returncode, json.loads(output)

    with spawn("virtual-board", paper_file, "--loopback") as process:
        try:
            url = process.stdout.readline().strip()
            assert at_a_terminal(b"\n")[0] == 2
            assert run_json("status", "--port", url)["restarted"]  # so no command reached it
            assert at_a_terminal(b"y\n")[1]["passed"]
            found = run_json("selftest", "--port", url, "--yes")
        finally:
            process.terminate()
    assert (found["passed"], found["gain"]) == (True, pytest.approx(1, abs=0.02))
    assert Path(found["report"]).exists()
