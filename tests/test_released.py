"""Files as released formats wrote them. Every later release must open them: never edit the samples."""

import shutil
from pathlib import Path

import pytest

from coanda.contract import read_parameters
from coanda.contract.bank import parameters_id
from coanda.design import design_controller, read_rig
from coanda.design.recordings import read_recording
from coanda.host import Board, Experiments
from support import ROOT, run, run_json
from virtual import serving

pytestmark = pytest.mark.slow

SAMPLES = ROOT / "tests" / "released" / "format-1"


def test_the_rig_file():
    design = design_controller(read_rig(SAMPLES / "rig.toml"))
    assert (design.plant.delay_samples, design.plant.dc_gain) == (36, pytest.approx(0.227344, abs=1e-6))
    assert design.worst_sensitivity <= 1.58


@pytest.mark.parametrize(
    ("path", "known_as"),
    [(SAMPLES / "parameters.json", "6be05845"), (SAMPLES.parent / "protocol-2" / "robust-parameters.json", "c97ede1e")],
)
def test_the_parameter_file_still_runs_a_board(board, path, known_as):
    with pytest.warns(UserWarning, match="from an earlier release"):
        assert board.load(path) == parameters_id(read_parameters(path)) == known_as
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


@pytest.mark.parametrize(("protocol", "features"), [(1, []), (2, ["stop_latch", "hold", "waveform", "block_means"])])
def test_a_board_flashed_with_a_released_bitstream_is_driven_as_before(protocol, features):
    with serving(protocol=protocol) as server, Board(server.url) as board:
        assert board.status().features == features
        said = run("status", "--port", server.url).stdout
        assert ("no stop latch" in said, "lacks `own_ramp`" in said) == (protocol == 1, True)
        assert run_json("load", SAMPLES / "parameters.json", "--port", server.url)["parameters_id"] == "6be05845"
        board.tare()
        for _ in range(2):
            board.start()
            board.set_reference(50)
            assert board.wait_until_tracking()
            assert board.capture(0.05).measured.mean() == pytest.approx(50, abs=2)
            board.stop()
        with Experiments(board) as experiments:
            ramps = [
                experiments.ramp(*ends, 0.05, table=table) for ends, table in (((0, 0.8), False), ((0.8, 0), True))
            ]
            carrier_hz, _ = experiments.carrier_sweep(0.4, 2000, 3000, 0.05)
            tone, _ = experiments.tone(400, 0.4, 0.3)
        assert [ramp.control_v[-1] for ramp in ramps] == pytest.approx([0.8, 0], abs=1e-3)
        assert (carrier_hz[-1], tone.snr_db > 10) == (pytest.approx(3000, abs=1), True)
        assert server.board.probes.drive == 0
