from pathlib import Path

import pytest

from coanda.design import read_rig
from coanda.design.rig.reader import example_text
from support import PAPER, edited, example_design, run, tables_for, write, write_rig

DENOMINATOR = "[1.0, -3.88298085437898, 5.6661211359776, -3.68242022839252, 0.899330977622869]"
PLANT = f"numerator = [0.0, 1.16015625e-5]\ndenominator = {DENOMINATOR}"

BAD = {
    "misspelt key": (("effort_weight", "efort_weight"), "controller.efort_weight", "If you meant effort_weight"),
    "misspelt table": (("[twin]", "[twinn]"), "twinn", "If you meant twin"),
    "key in the wrong table": (("unit =", "carrier_hz = 1\nunit ="), "sensor.carrier_hz", "Move it to [actuator]"),
    "key without its unit": (("limits_volts", "limits"), "actuator.limits", "If you meant limits_volts"),
    "key named like a table": (("unit =", "reference = 1\nunit ="), "sensor.reference", "Move it to [controller]"),
    "level above the tables": (("format = 1", "format = 1\nreference = 5"), "reference", "move it to [controller]"),
    "wrong type": (("= 36", '= "36"'), "plant.delay_samples", "whole number"),
    "bool for a number": (("= 2750.0", "= true"), "actuator.carrier_hz", "a number"),
    "nan": (("1.16015625e-5", "nan"), "plant.numerator (item 2)", "not a finite number"),
    "negative weight": (("= 1e6", "= -1"), "controller.effort_weight", "greater than 0"),
    "missing weight": (("integral_noise = 10.0", ""), "controller.integral_noise", "is missing"),
    "tone past half the rate": (
        ("effort_weight", "reject = [{ frequency_hz = 13000, harmonics = 2 }]\neffort_weight"),
        *("controller.reject", "half the sample rate"),
    ),
    "mask out of order": (
        ("effort_weight", "sensitivity_mask = [[50, -3], [10, -20]]\neffort_weight"),
        *("controller.sensitivity_mask", "out of order"),
    ),
    "no disturbance": (("effort_weight", 'objective = "rms"\neffort_weight'), "controller.objective", "[disturbance]"),
    "not toml": (("[plant]", "[plant"), "not valid TOML", "line"),
    "later format": (("format = 1", "format = 2"), "format", "Upgrade"),
    "curve turns": (("[0.0, 0.8]", "[0.0, 1.2]"), "actuator.curve", "not monotonic", "turns at 0.8"),
    "curve has a pole": (("0.0, 0.0, 0.0, 1.5241579027587258", "-2.0"), "actuator.curve.denominator", "0.5 V"),
    "carrier aliases": (("= 2750.0", "= 25000.0"), "actuator.carrier_hz", "half the drive rate"),
    "beyond the dac": (("[0.0, 0.8]", "[0.0, 5.0]"), "actuator.limits_volts", "dac_span_volts"),
    "no input": (("1.16015625e-5", "0.0"), "plant.numerator", "cannot be controlled"),
    "no dc gain": (("1.16015625e-5", "1e-3, -1e-3"), "plant.numerator", "cannot be controlled", "DC gain is zero"),
    "hidden mode": (
        (PLANT, "a = [[1.1, 0], [0, 0.5]]\nb = [0, 1]\nc = [1, 1]\nunstable = true"),
        *("plant.b", "cannot be controlled", "hidden"),
    ),
    "order 61": ((DENOMINATOR, str([1.0] + [0.01] * 61)), "plant.denominator", "limit of 60"),
    "overflow": ((DENOMINATOR, "[1e-300, 1e100]"), "plant.denominator", "overflow"),
    "as printed": ((DENOMINATOR, "[1, -3.88, 5.67, -3.68, 0.899]"), "radius 1.205", "rounding", "unstable = true"),
    "long delay": (("= 36", "= 400"), "plant.delay_samples", "unstable once the delay", "effort_weight"),
    "too fast": (("50_000", "1_000_000"), "sample_rate_hz", "does not fit the sample period", "543478 Hz"),
    "odd drive rate": (("limits_volts", "drive_rate_hz = 120e3\nlimits_volts"), "drive_rate_hz", "whole multiple"),
    "fast drive rate": (("limits_volts", "drive_rate_hz = 900e3\nlimits_volts"), "drive_rate_hz", "at most 700000"),
    "wild anti-windup": (("method", "anti_windup = 1e4\nmethod"), "controller.anti_windup", "unstable"),
    "unknown dac": (('"ad5541a"', '"dac8811"'), "converters.dac", "ad5541a, dac121s101"),
    "unsorted flows": (("[15.0, 19.0", "[19.0, 15.0"), "flow.lpm", "Sort"),
}


@pytest.mark.parametrize("name", BAD)
def test_exits_2_names_the_cause_and_keeps_earlier_output(name):
    change, *words = BAD[name]
    Path("build").mkdir()
    earlier = [write(Path("build") / file, "earlier") for file in ("parameters.json", "report.html")]
    result = run("design", write(Path("bad.toml"), edited(PAPER, change)))
    assert result.exit_code == 2
    for word in ("bad.toml", *words):
        assert word in result.stderr
    assert [path.read_text() for path in Path("build").iterdir()] == ["earlier"] * len(earlier)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_rig_saved_on_windows_reads_like_a_clean_one(encoding):
    Path("rig.toml").write_bytes(("# café\n" + PAPER).replace("\n", "\r\n").encode(encoding))
    assert read_rig("rig.toml") == example_design().rig


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("name", ["痪藩采崩" * 4, "ל", "αβγδ" * 20, "µ°é" * 25])
def test_a_name_in_unicode_is_never_taken_for_another_encoding(name, encoding):
    Path("rig.toml").write_bytes(edited(example_text("baseband"), ("Flexure stage", name)).encode(encoding))
    assert read_rig("rig.toml").name == name


@pytest.mark.parametrize("path", ["absent.toml", "."])
def test_a_path_that_is_no_file(path):
    result = run("design", path)
    assert result.exit_code == 2
    assert "cannot be read" in result.stderr


NOTCHES = [{"frequency_hz": hz, "width_hz": 1e3} for hz in (5e3, 9e3, 14e3)]


@pytest.mark.parametrize(
    ("controller", "rate_hz", "cure"),
    [({"method": "pid", "ki": 100.0}, 2e6, None), ({"method": "pid", "ki": 100.0, "notches": NOTCHES}, 6e5, "notches")],
    ids=["an integrator alone", "with notches"],
)
def test_a_smaller_controller_is_advised_only_where_it_would_help(controller, rate_hz, cure):
    lag = {"continuous": {"numerator": [1e4], "denominator": [1.0, 1e4]}}
    said = run("design", write_rig(tables_for(lag, rate_hz, **controller))).stderr
    assert "Hz or less." in said
    assert f"smaller, give it fewer {cure}" in said if cure else "smaller" not in said
