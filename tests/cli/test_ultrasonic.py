from pathlib import Path

import pytest

from coanda.design.rig.reader import example_text
from coanda.host import Board
from support import example_design, example_parameters, run, run_json, soak, write
from virtual import serving

pytestmark = pytest.mark.slow


@pytest.fixture
def rig():
    return write(Path("rig.toml"), example_text("ultrasonic"))


def test_it_verifies(rig, instant_verify):
    assert run_json("verify", rig)["passed"]


def test_the_icebreaker_refuses_with_the_highest_rate_that_it_can(rig):
    result = run("build", rig, "--board", "icebreaker")
    assert (result.exit_code, "at most 350000" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    ("device", "block_rams", "chip_id"),
    [("25F", 56, "41111043"), soak("12F", 56, "21111043"), soak("85F", 208, "41113043")],
)
def test_the_ulx3s_meets_timing_with_a_bitstream_for_its_size(rig, device, block_rams, chip_id):
    built = run_json("build", rig, "--board", "ulx3s", "--device", device, "--spare-percent", 20)
    assert built["fmax_mhz"] >= 1.2 * 25
    assert built["fmax_mhz"] >= example_parameters().clocks_per_sample  # enough for the paper's controller at 1 MHz
    assert built["resources"]["block_ram"]["available"] == block_rams
    assert built["whole_netlist_clocks"] > 1_250_000  # which has also seen the ESP32's pins high
    assert bytes.fromhex(chip_id) in Path(built["bitstream"]).read_bytes()[:256]  # the chip refuses any other id


def test_it_holds_its_reference_on_the_virtual_board():
    options = {
        "parameters": example_parameters("ultrasonic"),
        "rig": example_design("ultrasonic").rig,
        "clock_hz": 25e6,
    }
    with serving(**options) as server, Board(server.url) as board:
        board.start()
        board.set_reference(50)
        assert board.wait_until_tracking()
        capture = board.capture(0.1)
    assert (capture.lost, capture.measured.mean()) == (0, pytest.approx(50, abs=1))
    assert capture.control_v.mean() == pytest.approx(0.44, abs=0.01)
