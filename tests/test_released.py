"""Files as released formats wrote them. Every later release must open them: never edit the samples."""

import pytest

from coanda.contract import read_parameters
from coanda.contract.bank import parameters_id
from coanda.design import design_controller, read_rig
from coanda.design.recordings import read_recording
from support import ROOT

SAMPLES = ROOT / "tests" / "released" / "format-1"


def test_the_rig_file():
    design = design_controller(read_rig(SAMPLES / "rig.toml"))
    assert (design.plant.delay_samples, design.plant.dc_gain) == (36, pytest.approx(0.227344, abs=1e-6))
    assert design.worst_sensitivity <= 1.58


def test_the_parameter_file_still_runs_a_board(board):
    assert (
        board.load(SAMPLES / "parameters.json")
        == parameters_id(read_parameters(SAMPLES / "parameters.json"))
        == "6be05845"
    )
    board.start()
    board.set_reference(50)
    assert board.wait_until_tracking()


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
def test_the_simulated_capture(suffix):
    capture = read_recording(SAMPLES / f"capture.{suffix}")
    assert (capture.rows, capture.sample_period_s) == (100, 2e-5)
    assert [channel.name for channel in capture.channels] == ["measured", "control_v"]
    assert capture.channels[0].values[[0, -1]] == pytest.approx([53.098297, 55.112457])
