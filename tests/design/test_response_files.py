"""One response, in each of the ways that analysers and programs save it."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from coanda.contract import InputError
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.recordings import read_recording, read_tables, responses, selection
from support import run, run_json, write, write_uff

HZ = np.linspace(100, 2300, 12)
G = 0.8 / (1 + 1j * HZ / 700) ** 2


def rows(pattern):
    def row(hz, g):
        polar = {"mag": abs(g), "db": 20 * np.log10(abs(g)), "deg": np.angle(g, True), "rad": np.angle(g)}
        return pattern.format(f=hz, khz=hz / 1e3, ghz=hz / 1e9, w=2 * np.pi * hz, re=g.real, im=g.imag, **polar)

    return "".join(row(hz, g) + "\n" for hz, g in zip(HZ, G, strict=True))


LAYOUTS = {
    "notes first": "Points,12\nFrequency(Hz),CH1 Amplitude(dB),CH1 Phase(Deg)\n" + rows("{f},{db},{deg}"),
    "a spare magnitude": "freq (kHz),A Magnitude (X),B Magnitude (X),B Phase (rad)\n" + rows("{khz},1,{mag},{rad}"),
    "parts": "f,Re,Im\n" + rows("{f},{re},{im}"),
    "any order": "Phase (deg),Coherence,Gain (dB),Frequency (rad/s)\n" + rows("{deg},0.99,{db},{w}"),
    "imaginary first": "Im(H),Re(H),omega\n" + rows("{im},{re},{w}"),
    "every form at once": "freq_Hz,real,imag,magnitude,phase_deg\n" + rows("{f},{re},{im},{mag},{deg}"),
    "traces": "Frequency (Hz);Trace 1: Real;Trace 1: Imaginary;Trace 1: Magnitude (dB);Trace 2: Real;"
    "Trace 2: Imaginary;Trace 2: Phase (°)\n" + rows("{f};{re};{im};{db};{re};{im};{deg}"),
    "a trace for each": "Frequency (Hz);Trace 1: Magnitude (dB);Trace 2: Phase (°)\n" + rows("{f};{db};{deg}"),
    "units outrank names": "Time (Hz),Phase (dB),Gain (deg)\n" + rows("{f},{db},{deg}"),
    "a time stamp too": "Frequency (Hz),Gain,Phase (deg),Time (s)\n" + rows("{f},{mag},{deg},{khz}"),
    "comments": "# Start frequency (kHz) = 0.1\n# View: Log Magnitude, Phase\n# Unit: dB, deg\n#--- Measured Data ---\n"
    + rows("{khz:+e}  {db:+e}  {deg:+e}"),
    "units alone, last": "# Sweep of 3 May\n# Units: Hz, dB, rad\n" + rows("{f} {db} {rad}"),
    "a comment for each column": "% Column 1: Frequency (Hz)\n% Column 2: Real\n% Column 3: Imag\n"
    + rows("{f} {re} {im}"),
    "units in the cells": rows("{f} Hz,{db} dB,{deg}°"),
    "LTspice, polar": "Freq.\tV(out)/V(in)\n" + rows("{f:e}\t({db:e}dB,{deg:e}°)"),
    "LTspice, Cartesian": "Freq.\tV(out)\n" + rows("{f:e}\t{re:e},{im:e}"),
    "NumPy": "# f_Hz H\n" + rows(" ({f:e}+0.0e+00j)  ({re:e}{im:+e}j)"),
    "NumPy, with no header": rows(" ({f:e}+0.0e+00j), ({re:e}+{im:e}j)"),
    "MATLAB": "w,G\n" + rows("{w},{re}{im:+}i"),
    "MATLAB's display": rows("  {f:.4f} + 0.0000i   {re:.7f}~{im:.7f}i").replace("~-", " - "),
    "Excel, with decimal commas": "Frequenz (Hz);H\n" + rows("{f};{re}{im:+}i").replace(".", ","),
    "a lock-in": "timestamp,frequency,frequencystddev,x,y,r,phase\n" + rows("{w},{f},{khz},{re},{im},{mag},{rad}"),
    "a lock-in, in degrees": "Freq (Hz),X (V),Y (V),R (V),Theta\n" + rows("{f},{re},{im},{mag},{deg}"),
    "a lock-in's x and y": "frequency,demod 1 x,demod 1 y\n" + rows("{f},{re},{im}"),
    "a lock-in's r": "frequency,nexttimestamp,phase (rad),r\n" + rows("{f},{w},{rad},{mag}"),
    "a stamp before the phase": "frequency,H,nexttimestamp,phase (rad)\n" + rows("{f},{mag},{w},{rad}"),
    "Touchstone, one port": "! a note\n# khz s ri r 50\n" + rows("{khz} {re} {im} ! more"),
    "Touchstone, two ports": "# Hz S DB R 50\n" + rows("{f} -40 0 {db} {deg} -60 5 -40 0") + "100 2.5 0.5 45 10\n",
    "Touchstone's defaults": "# R 50\n" + rows("{ghz} 0.1 0 {mag} {deg} 0.2 5 0.1 0"),
    "Touchstone 2": "[Version] 2.0\n# Hz S MA R 50\n[Number of Ports] 2\n"
    "[Two-Port Data Order] 12_21\n[Reference]\n50 50\n"
    "[Network Data]\n" + rows("{f} 0.1 0 0.2 5\n{mag} {deg} 0.1 0") + "[End]\n",
}


def assert_is_ours(path, output=None, axis=None):
    table, (axis, output) = selection.table_for(read_tables(path), axis, output)
    found, _ = responses.frequency_response(table, output, axis)
    assert table.kind == "frequency"
    assert (found.frequency_hz, found.values) == (pytest.approx(HZ, rel=1e-5), pytest.approx(G, rel=2e-5))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_text(layout, encoding):
    Path("a.txt").write_text(LAYOUTS[layout], encoding, newline="\r\n")
    assert_is_ours("a.txt")


def test_a_real_cell_in_a_complex_column_stays_real():
    found = read_recording(write(Path("a"), "f,G\n0,0.8\n" + rows("{f},{re}{im:+}i")))
    assert responses.frequency_response(found)[0].values[0] == 0.8


def test_touchstone_with_three_ports_asks_which():
    path = write(Path("a.s3p"), "# Hz S RI\n" + rows("{f} 1 1 2 2 3 3\n4 4 5 5 {re} {im}\n7 7 8 8 9 9"))
    assert_is_ours(path, "s23")
    with pytest.raises(InputError, match=r"--output, from: 'S11', 'S12'"):
        assert_is_ours(path)


def test_a_struct_with_several_responses_and_frequencies():
    fields = {"G_amp": 5 / (1 + 1j * HZ), "G_stage": G, "w_s": 2 * np.pi * HZ, "freq_s": HZ, "Ts": 2e-5}
    scipy.io.savemat("a.mat", {"bench": fields})
    assert_is_ours("a.mat", "G_stage")
    with pytest.raises(InputError, match="--output, from: 'G_amp', 'G_stage'"):
        assert_is_ours("a.mat")
    other = np.geomspace(1, 10, 40)
    scipy.io.savemat(
        "b.mat", {"bench": {"G_amp": 1 / (1 + 1j * other), "f_amp": other, "G_stage": G, "w": 2 * np.pi * HZ}}
    )
    assert_is_ours("b.mat", "G_stage")
    with pytest.raises(InputError, match=r"several responses.*G_amp.*G_stage"):
        assert_is_ours("b.mat")


def test_frequencies_that_differ_go_by_name_or_by_flag():
    scipy.io.savemat("a.mat", {"f_amp": 3 * HZ, "f_stage": HZ, "G_stage": G, "other": 2 * G})
    assert_is_ours("a.mat", "G_stage")
    scipy.io.savemat("b.mat", {"f1": 3 * HZ, "f2": HZ, "G": G})
    assert_is_ours("b.mat", axis="f2")
    with pytest.raises(InputError, match="--input, from"):
        assert_is_ours("b.mat")


def test_complex_values_are_never_a_time_record():
    scipy.io.savemat("a.mat", {"t": HZ, "G": G, "Ts": 2e-5})
    with pytest.raises(InputError, match="no frequencies"):
        read_recording("a.mat")


def test_hdf5_and_an_frd():
    np.save("a.npy", np.column_stack([HZ, G]))
    assert_is_ours("a.npy")
    with h5py.File("a.h5", "w") as file:
        file["sweep/frequency"], file["sweep/H"] = HZ / 1e3, G
        file["sweep/frequency"].attrs["unit"] = "kHz"
    assert_is_ours("a.h5")
    scipy.io.savemat("a.mat", {"Frequency": 2 * np.pi * HZ, "ResponseData": G[None, None], "FrequencyUnit": "rad/s"})
    assert_is_ours("a.mat")


@pytest.mark.parametrize(("binary", "even"), [(0, 1), (1, 1), (0, 0)])
def test_uff(binary, even):
    shared = {"x": HZ, "abscissa_spacing": even}
    functions = [
        {"func_type": 4, "data": G},
        {"func_type": 6, "data": 0 * HZ + 0.9},
        {"func_type": 4, "data": 2 * G, "rsp_node": 2},
    ]
    write_uff("a.unv", [shared | each for each in functions], binary)
    assert_is_ours("a.unv", "1Z:1Z")


def test_fit_says_which_columns_it_took():
    result = run("fit", write(Path("a.csv"), LAYOUTS["any order"]), "--period", 2e-5)
    assert "'Gain (dB)' as the magnitude (dB); 'Phase (deg)' as the phase (degrees)" in result.stdout
    assert "as the frequency (rad/s)" in result.stdout


@pytest.mark.slow
def test_the_analysers_files(others_data):
    folder = others_data("responses")
    s = 2j * np.pi * np.linspace(10, 3000, 300)
    truth = 0.8 * np.exp(-110e-6 * s) / (1 + 0.16 * s / (2 * np.pi * 900) + (s / (2 * np.pi * 900)) ** 2)
    for name in ("bode100.csv", "sr785.txt", "ltspice.txt", "numpy_complex.txt", "touchstone.s2p", "two_responses.mat"):
        found = run_json("fit", folder / name, "--period", 2e-5, *["--output", "G_stage"] * name.endswith("mat"))
        top, bottom = (np.polyval(found[side][::-1], np.exp(-2e-5 * s)) for side in ("numerator", "denominator"))
        assert top / bottom * np.exp(-2e-5 * s * found["delay_samples"]) == pytest.approx(truth, rel=0.02), name
    assert run_json("inspect", folder / "time_named_frequency.csv")["sample_period_s"] == 4e-6


@pytest.mark.parametrize(
    ("head", "factors"),
    [
        ("# Hz Z RI R 75", [75] * 4),
        ("# Hz Y RI", [1 / 50] * 4),
        ("# Hz H RI R 10", [10, 1, 1, 0.1]),
        ("# Hz G RI R 10", [0.1, 1, 1, 10]),
        ("# Hz Z RI R 4 9", [4, 6, 6, 9]),
        ("[Version] 2.0\n# Hz Z RI R 75\n[Network Data]", [1] * 4),
    ],
)
def test_touchstone_1_is_in_units_of_its_resistance(head, factors):
    found = read_recording(write(Path("a.s2p"), f"{head}\n" + rows("{f}" + " {re} {im}" * 4)))
    assert [each.values[0] / G[0].real for each in found.channels[1::2]] == pytest.approx(factors)


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ("Magnitude (dBm),Phase (deg)", "input of 0 dBm"),
        ("mag_dBV,Phase (deg)", "input of 0 dBV"),
        ("Amplitude (mVrms),Phase (deg)", "input of 1 mVrms"),
        ("x,y", "input of 1 in its unit"),
        ("Magnitude (dB),Phase (deg)", None),
        ("Gain (V/V),Phase (deg)", None),
    ],
)
def test_a_level_is_no_gain(names, words):
    found = read_recording(write(Path("a"), f"Frequency (Hz),{names}\n" + rows("{f},{mag},{deg}")))
    assert [words in note for note in responses.level_notes(found)] == ([True] if words else [])


def test_a_record_of_an_angle_beside_its_chirps_frequency_is_a_time_record():
    text = "time,frequency,r,angle (deg)\n" + rows("{khz},{f},{re},{deg}")
    assert read_recording(write(Path("a"), text)).kind == "time"


def test_a_phase_that_wraps_at_pi_is_in_radians():
    late = G * np.exp(-2e-3j * HZ)
    np.savez("a.npz", frequency=HZ, r=abs(late), phase=np.angle(late))
    assert responses.frequency_response(read_recording("a.npz"))[0].values == pytest.approx(late)


@pytest.mark.parametrize("scale", [1, 100])
def test_coherence_gives_the_uncertainty_of_the_averages_that_were_taken(scale):
    hz, random = np.arange(1.0, 2001), np.random.default_rng(0)
    noise = np.geomspace(0.01, 1, 2000)  # of one average, of which there are 25
    values = 2 + 2 * noise / 5 * (random.normal(size=(2000, 2)) @ [1, 1j]) / 2**0.5
    np.savez("a.npz", frequency=hz, H=values, coherence=scale / (1 + noise**2))
    found, _ = responses.frequency_response(read_recording("a.npz"))
    assert np.median(found.uncertainty / (2 * noise / 5)) == pytest.approx(1, abs=0.1)


def test_visits_to_one_frequency_are_pooled_by_their_median():
    points = FrequencyResponse.without_uncertainty([3, 1, 3, 2, 3, 2], [9 + 1j, 5, 1 + 3j, 7, 2 + 9j, 8]).pooled()
    assert (points.frequency_hz.tolist(), points.values.tolist()) == ([1, 2, 3], [5, 8, 2 + 3j])


@pytest.mark.parametrize(
    ("text", "flag", "name"),
    [
        ("f,A gain,A phase (deg),B gain,B phase (deg)\n" + rows("{f},{mag},{deg},{khz},{deg}"), "--output", "C"),
        ("f,A gain,A phase (deg),B gain,B phase (deg)\n" + rows("{f},{mag},{deg},{khz},{deg}"), "--output", "gain"),
        ("f1 (Hz),f2 (kHz),Re,Im\n" + rows("{f},{f},{re},{im}"), "--input", "f3"),
        ("time,a,b,c\n" + rows("{f},{mag},{deg},{re}"), "--input", "a"),
    ],
)
def test_a_refusal_never_asks_for_a_flag_that_was_given(text, flag, name):
    result = run("fit", write(Path("a.csv"), text), flag, name)
    assert (result.exit_code, flag in result.stderr) == (2, False), result.stderr
