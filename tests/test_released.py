"""Files as released formats wrote them. Every later release must open them: never edit the samples."""

import json
import shutil
from pathlib import Path

import pytest

from coanda import workflows
from coanda.contract import read_parameters
from coanda.contract.bank import parameters_id
from coanda.contract.checked_json import checked_text
from coanda.contract.ramp import ramp_settings
from coanda.design import design_controller, read_rig
from coanda.design.controller.design_file import design_text
from coanda.design.recordings import read_recording
from coanda.host import Board, Experiments, UnavailableError
from coanda.sim import simulate
from coanda.workflows.board.playback import read_waveform
from coanda.workflows.controller.preparation import prepare_file
from support import ROOT, example_design, example_parameters, run, run_json, write
from virtual import as_released, press_button, stays_silent

pytestmark = pytest.mark.slow

SAMPLES = ROOT / "tests" / "released" / "format-1"


def test_the_rig_file():
    design = design_controller(read_rig(SAMPLES / "rig.toml"))
    assert (design.plant.delay_samples, design.plant.dc_gain) == (36, pytest.approx(0.227344, abs=1e-6))
    assert design.worst_sensitivity <= 1.58


@pytest.mark.parametrize(
    "path", [SAMPLES / "parameters.json", SAMPLES.parent / "protocol-2" / "robust-parameters.json"]
)
def test_the_parameter_file_keeps_its_ramp_and_still_runs_a_board(board, path):
    assert ramp_settings(read_parameters(path)).samples == pytest.approx(1000, abs=2)
    with pytest.warns(UserWarning, match="from an earlier release"):
        assert board.load(path) == parameters_id(read_parameters(path))
    board.start()
    board.set_reference(50)
    assert board.wait_until_tracking()


def test_a_measured_response_and_the_closed_loop_measurements_behind_it():
    folder = shutil.copytree(SAMPLES.parent / "closed-loop-1", Path("measured"))
    design = design_controller(read_rig(folder / "rig.toml"))
    assert design.measured_sensitivity == pytest.approx(design.margins.peak_sensitivity, rel=0.03)
    found = run_json("identify", shutil.copy(folder / "rig.toml", "."), "--closed-loop", "--refit", "--out", folder)
    assert (found["order"], found["delay_samples"], found["fit_percent"]) == (3, 2, pytest.approx(98.89, abs=0.01))
    assert "parameters not known" in Path(found["report"]).read_text()


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_the_simulated_capture(suffix):
    capture = read_recording(SAMPLES / f"capture.{suffix}")
    assert (capture.rows, capture.sample_period_s) == (100, 2e-5)
    assert [channel.name for channel in capture.channels] == ["measured", "control_v"]
    assert capture.channels[0].values[[0, -1]] == pytest.approx([53.098297, 55.112457])


@pytest.mark.parametrize(("protocol", "features"), [(1, 0), (2, 15), (2, 255), (4, 255)])
def test_a_board_with_another_releases_bitstream_is_read_and_stopped_and_nothing_more(server, protocol, features):
    port = "--port", as_released(server, protocol, features).url
    press_button(server)
    now = run_json("status", *port)
    assert (now["protocol"], now["running"], "Flash it with" in run("status", *port).stdout) == (protocol, True, True)
    for command in (
        *(["start"], ["hold"], ["tare"], ["set", 1e9], ["load", SAMPLES / "parameters.json"], ["selftest", "--yes"]),
        *(["capture", "c.csv", "--seconds", 1], ["play", "--sine", 5, "--amplitude", 1]),
        *(["measure", "loop", "m.csv"], ["measure", "noise", "m.csv"], ["identify", SAMPLES / "rig.toml"]),
    ):
        refused = run(*command, *port)
        assert (refused.exit_code, "Flash it with" in refused.stderr) == (3, True), command
    with Board(server.url) as board, pytest.raises(UnavailableError, match="only be read"):
        Experiments(board)
    assert run_json("status", *port)["reference"] == now["reference"]
    assert (run_json("stop", *port)["running"], stays_silent(server)) == (False, True)


STORED = SAMPLES.parent / "design-1"


def test_a_stored_design_opens_and_its_derivative_no_longer_sends_the_output_the_wrong_way(instant_verify):
    assert workflows.verify(STORED / "design.json").passed
    for engine in ("float", "fixed"):
        found = workflows.simulate(STORED / "design.json", engine=engine, ideal=True)
        assert (found.undershoot_percent, found.settling_ms < 10) == (0, True)


@pytest.mark.parametrize("name", ["design.json", "parameters.json"])
def test_nor_does_it_when_only_the_host_reads_it(name):
    design = prepare_file(STORED / "design.json").design
    step = simulate(design, "step", engine="fixed", ideal=True, parameters=read_parameters(STORED / name)).figures
    assert (step["undershoot_percent"], step["settling_ms"] < 21.8) == (0, True)  # it was 101 %, and 21.85 ms


def test_a_design_that_needs_no_mending_keeps_its_parameters():
    body = json.loads(design_text(example_design(), example_parameters(), []))
    del body["checksum"], body["parameters"]["settings"]["max_saturated_s"], body["law"]["conditional"]
    path = write(Path("design.json"), checked_text(body | {"format": 1}))
    assert prepare_file(path).parameters == read_parameters(path) == example_parameters()


def test_the_learnt_period_and_its_label():
    found = read_waveform(STORED / "learnt.npz")
    assert (found.learnt_on.parameters_id, found.learnt_on.unit, found.period.frequency_hz) == ("b435538a", "mrad", 50)
    assert abs(found.period.correction).max() > 1e-3
