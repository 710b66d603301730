"""Each layout, in a small file of our own making."""

import json
from pathlib import Path

import h5py
import nptdms
import numpy as np
import pytest
import scipy.io

from coanda.contract import InputError
from coanda.design.recordings import read_recording, recording, selection
from support import ROOT, run_json, write

TIME = np.arange(12) * 0.002
U, Y = np.round(np.sin(np.arange(12.0)), 3), np.round(np.arange(12.0) ** 0.5 - 1, 3)


def rows(pattern, decimal="."):
    return "".join(
        pattern.format(n=n, t=t, ms=1e3 * t, us=1e6 * t, u=u, y=y).replace(".", decimal) + "\n"
        for n, (t, u, y) in enumerate(zip(TIME, U, Y, strict=True))
    )


LVM = (
    "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\n\nChannels\t2\t\nSamples\t12\t12\n"
    "Delta_X\t{0}\t{0}\n***End_of_Header***\nX_Value\tin\tout\tComment\n"
)
BESIDE = ["Record Length,12", "Sample Interval,2e-3", ",", "Source,CH1"] + [","] * 8
LAYOUTS = {
    "plain": "time,in,out\n" + rows("{t:.3f},{u},{y}"),
    "semicolons and decimal commas": "Zeit (s);in;out;\n" + rows("{t:.3f};{u};{y};", ","),
    "quoted decimal commas": '"time","in","out"\n' + rows('"{t:.3f}","{u}","{y}"', ","),
    "titles and a units row": "Run 7, 21 March\n\nTime,in,out\n(ms),(V),(V)\n\n" + rows("{ms:.0f},{u},{y}"),
    "a units row with a gap": "t,in,out\nµs,Pa,\n" + rows("{us:.0f},{u},{y}"),
    "upper case, unit in the name": "TIME [MS]\tin\tout\n" + rows("{ms:.0f}\t{u}\t{y}"),
    "spaces": "% a comment\n  time (s)    in    out\n" + rows("  {t:.3f}  {u:8.3f} {y:8.3f}"),
    "empty rows and a footer": "time_s,in,out\n" + rows("{t:.3f},{u},{y}\n,,") + "End of data\n",
    "an index and a stated step": "X,in,out,Start,Increment,\nSequence,Volt,Volt,0,2e-3\n" + rows("{n},{u},{y},"),
    "a rate among the notes": "#Sample rate: 0.5kHz\nin,out\n" + rows("{u},{y}"),
    "a row number first": ",time,in,out\n" + rows("{n},{t:.3f},{u},{y}"),
    "clock times": "stamp,in,out\n" + rows("2026-03-01 10:00:0{t:.3f},{u},{y}"),
    "a text column": "time,in,note,out\n" + rows("{t:.3f},{u},all well,{y}"),
    "a last line cut short": "time,in,out\n" + rows("{t:.3f},{u},{y}") + "0.024,0.1",
    "LabVIEW with no time": LVM.format("2,0E-3") + rows("\t{u}\t{y}", ","),
    "LabVIEW in segments": LVM.format("0.002")
    + rows("{t:.6f}\t{u}\t{y}").replace(
        "0.012000", "\nChannels\t2\t\nDelta_X\t0.002\t0.002\n***End_of_Header***\nX_Value\tin\tout\tComment\n0.012000"
    ),
}


def assert_is_ours(path, names=("in", "out"), period=0.002):
    found = read_recording(path)
    assert (found.kind, found.sample_period_s) == ("time", period)
    assert [channel.name for channel in found.channels] == list(names)
    assert np.array_equal([channel.values for channel in found.channels], [U, Y][-len(names) :])


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r")])
def test_text_layouts(layout, encoding, newline):
    Path("file.dat").write_bytes(LAYOUTS[layout].replace("\n", newline).encode(encoding))
    assert_is_ours("file.dat")


def test_text_with_no_header():
    assert_is_ours(write(Path("a"), rows("{t:.3f} {u} {y}")), "uy")
    assert_is_ours(write(Path("b"), rows("   {u:.7e}\t   {y:.7e}\t")), "uy", None)
    assert_is_ours(
        write(Path("c"), "".join(f"{note},,{t:.3f},{y},\n" for note, t, y in zip(BESIDE, TIME, Y, strict=True))),
        ["CH1"],
    )
    assert_is_ours(write(Path("d"), "pressure\n" + rows("{y}", ",")), ["pressure"], None)


@pytest.mark.parametrize("names", [("IN", "out"), ("2", "3"), ("1", "2"), ("in", "3")])
def test_channels_by_name_or_number(names):
    found = selection.input_and_output(read_recording(write(Path("a"), LAYOUTS["plain"])), *names)
    assert [channel.name for channel in found] == ["in", "out"]


def test_names_in_other_code_pages():
    for encoding, names in (("cp1252", ["Pressão", "débit"]), ("cp1251", ["Входное напряжение", "Давление на выходе"])):
        Path("file").write_bytes((f"time;{';'.join(names)}\n" + rows("{t:.3f};{u};{y}")).encode(encoding))
        assert_is_ours("file", names)


@pytest.mark.parametrize("version", ["4", "5"])
def test_mat_files(version):
    scipy.io.savemat("a.mat", {"t": TIME, "u": U, "y": Y[:, None], "gain": 3.0, "note": "text"}, format=version)
    assert_is_ours("a.mat", "uy")
    scipy.io.savemat("b.mat", {"y": np.array([U, Y]), "Ts": 0.002}, format=version)
    assert_is_ours("b.mat", ["y(1,:)", "y(2,:)"])


def test_a_struct_and_version_7_3():
    scipy.io.savemat("a.mat", {"run": {"u": U, "y": Y, "fs": 500}}, do_compression=True)
    assert_is_ours("a.mat", "uy")
    with h5py.File("b.mat", "w", userblock_size=512) as file:
        file["data"], file["time"], file["name"] = np.array([U, Y]), TIME[None], np.full((12, 1), 65, "u2")
        file["name"].attrs["MATLAB_class"] = np.bytes_(b"char")
    with Path("b.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_is_ours("b.mat", ["data(:,1)", "data(:,2)"])


def test_npz_and_tdms():
    np.savez("a.npz", time_s=TIME, u=U, y=Y, pickled=np.array([{}] * 12))
    assert_is_ours("a.npz", "uy")
    with nptdms.TdmsWriter("a.tdms") as writer:
        writer.write_segment(
            [
                nptdms.ChannelObject("Run", name, values, {"wf_increment": 0.002})
                for name, values in (("in", U), ("out", Y))
            ]
        )
    assert_is_ours("a.tdms")


FREQUENCY = np.geomspace(100, 1e4, 12)
RESPONSE = 1 / (1 + 1j * FREQUENCY / 1e3)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (
            "Points,12\nFrequency(Hz),CH1 Amplitude(dB),CH1 Phase(Deg)",
            (FREQUENCY, 20 * np.log10(abs(RESPONSE)), np.angle(RESPONSE, True)),
        ),
        (
            "freq (kHz),A Magnitude (X),B Magnitude (X),B Phase (rad)",
            (FREQUENCY / 1e3, np.ones(12), abs(RESPONSE), np.angle(RESPONSE)),
        ),
        ("f,Re,Im", (FREQUENCY, RESPONSE.real, RESPONSE.imag)),
    ],
)
def test_frequency_responses(header, columns):
    np.savetxt("a.csv", np.transpose(columns), delimiter=",", header=header, comments="")
    frequency, response, _ = selection.frequency_response(read_recording("a.csv"), None)
    assert (frequency, response) == (pytest.approx(FREQUENCY), pytest.approx(RESPONSE))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LAYOUTS["plain"].replace("0.000,", "#DIV/0!,").encode(), "line 2: '#DIV/0!'"),
        (LAYOUTS["plain"].replace("0.022,", '"1,000.022",').encode(), "line 13: '1,000.022'"),
        (("time;in;out\n" + rows("{t:.3f};1 50{n},5;{y}", ",")).encode(), "not plain numbers"),
        (("time,in,out\n" + rows("{ms:.0f} ms,{u},{y}")).encode(), "move units to the header"),
        (b"", "no table"),
        (b"only words\nand more words\n", "no table"),
        (bytes(range(256)) * 40, "neither text"),
        (b"MATLAB 5.0 MAT-file" + b"\1" * 300, "damaged"),
        (b"PK\3\4 cut short", "damaged"),
        (LAYOUTS["plain"].replace("0.909", "oops").encode(), "line 4: 'oops'"),
        (LAYOUTS["plain"].replace("0.008,", "restarted\n0.008,").encode(), "line 6"),
    ],
)
def test_unfit_files_name_the_cause(content, cause):
    Path("file").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_recording("file")


def test_a_file_past_the_limit_is_refused_from_its_first_lines():
    with Path("huge.csv").open("w") as file:
        file.write("1,2\n" * 100_000)
        file.truncate(8 * recording.MAX_ROWS)  # the rest is a hole, which would not parse
    with pytest.raises(InputError, match="past the limit of 50,000,000 rows"):
        read_recording("huge.csv")


def test_real_instrument_files():
    folder = ROOT.parent / "shared" / "recordings"
    if not folder.exists():
        pytest.skip("the real recordings belong to their authors, and are not beside this checkout")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        found = run_json("inspect", folder / name)
        assert (found["rows"], found["sample_period_s"]) == (expected["rows"], expected["sample_period_s"]), name
        channels = {channel["name"]: (channel["first"], channel["last"]) for channel in found["channels"]}
        for channel in expected["channels"]:
            assert channels[channel["name"]] == pytest.approx((channel["first"], channel["last"]), rel=1e-12), name
