import re
from pathlib import Path

import pytest

from coanda.contract import write_parameters
from coanda.design.rig.reader import changed
from support import example_design, example_parameters, parameters_of, read_capture, run, run_json, spawn, write

pytestmark = pytest.mark.slow


@pytest.mark.live
def test_from_virtual_board_to_capture_through_the_commands_alone(paper_file, monkeypatch):
    with spawn("virtual-board", paper_file) as process:
        try:
            monkeypatch.setenv("COANDA_PORT", process.stdout.readline().strip())
            loaded = run_json("load", paper_file)
            assert run_json("start")["running"]
            assert run_json("set", 50)["reference"] == pytest.approx(50, abs=0.02)
            run_json("capture", "settling.npz", "--seconds", 0.05)
            for name in ("c.csv", "c.npz", "c.mat"):
                found = run_json("capture", name, "--seconds", 0.2)
                assert (found["samples"], found["lost"]) == (10_000, 0)
                assert read_capture(name)["measured"].mean() == pytest.approx(50, abs=1)
                assert read_capture(name)["control_v"].mean() == pytest.approx(0.44, abs=0.01)
                assert read_capture(name)["time_s"][-1] == pytest.approx(0.19998)
            now = run_json("status")
            assert (now["tracking"], now["faults"], now["parameters_id"]) == (True, [], loaded["parameters_id"])
            assert (*now["limits_v"], now["tare_v"]) == pytest.approx((0, 0.8, 1), abs=1e-4)
            assert re.search(r"Limits +0 to 0.8 V *\nTare +1.0000 V", run("status").stdout)
            assert run_json("set", -5)["reference"] == pytest.approx(-5, abs=0.02)
            assert run_json("stop")["control_v"] == 0
        finally:
            process.terminate()
    assert process.returncode == 0


def test_bad_input_gets_its_own_message_and_the_loop_runs_on(server, monkeypatch):
    monkeypatch.setenv("COANDA_PORT", server.url)
    run_json("start")
    before = run_json("set", 50)
    rig = example_design().rig

    def file_for(name, **changes):
        return write_parameters(parameters_of(changed(rig, **changes)), name)

    good = write_parameters(example_parameters(), "good.json").read_text()
    for arguments, words in [
        (("set", 5000), "out of range"),
        (("set", "nan"), "out of range"),
        (("load", file_for("a.json", sample_rate_hz=40_000)), "another sample rate: 40000 Hz"),
        (("load", file_for("b.json", converters={"dac": "dac121s101"})), "another converter"),
        (("load", file_for("c.json", actuator={"limits_volts": [0.0, 0.82]})), "amplitude ceiling"),
        (("load", write(Path("d.json"), good.replace('"format": 2', '"format": 9'))), "Upgrade coanda"),
        (("load", write(Path("e.json"), good[:-500])), "damaged"),
        (("capture", "c.xlsx", "--seconds", 1), ".csv, .npz or .mat"),
        (("capture", "c.csv", "--seconds", 0), "positive"),
    ]:
        result = run(*arguments)
        assert (result.exit_code, words in result.stderr) == (2, True), result.stderr
    after = run_json("status")
    assert [after[key] for key in ("running", "reference", "parameters_id")] == [
        True,
        before["reference"],
        before["parameters_id"],
    ]
