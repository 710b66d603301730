"""Each layout, in a small file of our own making."""

import json
import re
import wave
from pathlib import Path

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
import scipy.io

from coanda import workflows
from coanda.contract import InputError
from coanda.design.recordings import read_recording, read_tables, recording, selection
from coanda.design.recordings import workbook as workbooks
from support import run_json, write, write_uff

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
    "a row of dashes for units": "t,in,out\n-,-,-\n" + rows("{t:.3f},{u},{y}"),
    "upper case, unit in the name": "TIME [MS]\tin\tout\n" + rows("{ms:.0f}\t{u}\t{y}"),
    "spaces": "% a comment\n  time (s)    in    out\n" + rows("  {t:.3f}  {u:8.3f} {y:8.3f}"),
    "empty rows and a footer": "time_s,in,out\n" + rows("{t:.3f},{u},{y}\n,,") + "End of data\n",
    "an index and a stated step": "X,in,out,Start,Increment,\nSequence,Volt,Volt,0,2e-3\n" + rows("{n},{u},{y},"),
    "a rate among the notes": "#Sample rate: 0.5kHz\nin,out\n" + rows("{u},{y}"),
    "a row number first": ",time,in,out\n" + rows("{n},{t:.3f},{u},{y}"),
    "clock times": "stamp,in,out\n" + rows("2026-03-01 10:00:0{t:.3f},{u},{y}"),
    "a text column": "time,in,note,out\n" + rows("{t:.3f},{u},all well,{y}"),
    "a last line cut short": "time,in,out\n" + rows("{t:.3f},{u},{y}") + "0.024,0.1",
    "a unit in each cell": "time,in,out\n" + rows("{t:.3f} s,{u} V,{y}Pa"),
    "units with prefixes": "time;in;out\n" + rows("{ms:.0f} ms;{u}V;{y} V", ",").replace("0,841V", "841 mV"),
    "units after spaces": "time in out\n" + rows("{us:.0f} µs {u} V {y} V"),
    "negatives in brackets": "time,in,out\n" + re.sub(r"-([\d.]+)", r"(\1)", rows("{t:.3f},{u},{y}")),
    "a trailing minus": "time;in;out\n" + re.sub(r"-([\d,]+)", r"\1-", rows("{t:.3f};{u};{y}", ",")),
    "times that are lost": "time,in,out\n" + rows("{t:.3f},{u},{y}").replace("0.000,", "#DIV/0!,").replace("0.008", ""),
    "time named frequency": "Frequency,in,out\n(ms),(V),(V)\n" + rows("{ms:.0f},{u},{y}"),
    "names in the comments": "# Columns: time, in, out\n# Units: ms, V, V\n# --- data ---\n" + rows("{ms:.0f} {u} {y}"),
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


@pytest.mark.parametrize(
    ("encoding", "names", "given"),
    [
        *((each, ["Größe µ", "débit"], None) for each in ("cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        ("utf-8", ["入力電圧", "Давление"], None),
        ("cp1251", ["Входное напряжение", "Давление на выходе"], "cp1251"),
        ("shift_jis", ["入力電圧", "出力圧力"], "shift_jis"),
    ],
)
def test_names_in_other_code_pages(encoding, names, given):
    Path("file").write_bytes((f"{';'.join(names)};time\n" + rows("{u};{y};{t:.3f}")).encode(encoding))
    assert [each.name for each in workflows.inspect("file", encoding=given).channels] == names
    if given:
        with pytest.raises(InputError, match="name its encoding with --encoding"):
            read_recording("file")
    with pytest.raises(InputError, match="--encoding: there is none"):
        read_recording("file", "hex")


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


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "#DIV/0!", "#VALUE!", "#WERT!", "Err:502", "-1.#IND"])
def test_a_cell_with_no_value_is_a_gap(cell):
    found = read_recording(write(Path("a"), LAYOUTS["plain"].replace("0.909", cell)))
    assert np.array_equal(found.channels[0].values, np.where(U == 0.909, np.nan, U), equal_nan=True)


@pytest.mark.parametrize("names", [("F1", "F2"), ("w_motor", "y"), ("F1 (N)", "x")])
def test_channels_that_only_begin_like_a_frequency_are_a_time_record(names):
    assert_is_ours(write(Path("a"), ",".join(names) + "\n" + rows("{u},{y}")), names, None)


def test_rows_that_are_missing_break_the_record():
    lines = LAYOUTS["plain"].splitlines(keepends=True)
    found = read_recording(write(Path("a"), "".join(lines[:5] + lines[7:])))
    assert (found.sample_period_s, found.breaks) == (0.002, [4, 4])
    assert read_recording(write(Path("b"), "in,out\n" + rows("{u},{y}").replace("0.909", ",\n0.909"))).breaks == [2]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the run"])
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(row)
    book.save("a.xlsx")
    return Path("a.xlsx").rename("book")


def test_a_workbook():
    table = [["Run 7"], [], ["Time (ms)", "in", "out"], *zip(1e3 * TIME, U, Y, strict=True)]
    path = workbook(first=table, second=[table[2], *table[3:-2]])
    assert_is_ours(path)
    assert "second" in read_recording(path).notes[0]
    chosen, names = selection.table_for(read_tables(path), None, "second/out")
    assert (chosen.rows, names) == (10, [None, "out"])


def test_plain_hdf5():
    with h5py.File("a.h5", "w") as file:
        file["run/t"], file["run/u"], file["run/y"], file["operator"] = 1e3 * TIME, U, Y, "text"
        file["run/t"].attrs["units"] = "ms"
    assert_is_ours("a.h5", "uy")
    with h5py.File("b.h5", "w") as file:
        file["log"] = np.rec.fromarrays([U, Y], names="in,out")
        file.attrs["sample_rate"] = 500
    assert_is_ours("b.h5")


@pytest.mark.parametrize("binary", [0, 1])
def test_uff_time_responses(binary):
    write_uff(
        "a.uff",
        [{"func_type": 1, "id1": name, "x": TIME, "data": each} for name, each in (("in", U), ("out", Y))],
        binary,
    )
    assert_is_ours("a.uff")


def write_wav(width, frames=12):
    codes = np.rint(np.transpose([U, Y / 4]) * 0.9 * 2 ** (8 * width - 1)).astype(int) + 128 * (width == 1)
    with wave.open("a.wav", "wb") as file:
        file.setparams((2, width, 500, frames, "NONE", ""))
        file.writeframes(b"".join(int(code).to_bytes(width, "little", signed=width > 1) for code in codes.ravel()))
    return Path("a.wav")


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_wav_is_in_shares_of_full_scale(width):
    found = read_recording(write_wav(width))
    assert (found.sample_period_s, [each.name for each in found.channels]) == (0.002, ["left", "right"])
    assert np.array([each.values for each in found.channels]) == pytest.approx(
        0.9 * np.array([U, Y / 4]), abs=2.0 ** (1 - 8 * width)
    )


@pytest.mark.parametrize("width", [2, 3])
def test_wav_that_is_cut_inside_a_frame_or_has_no_lengths_gives_its_whole_frames(width):
    whole = write_wav(width).read_bytes()
    expected = read_recording("a.wav").channels[1].values
    for content in (whole, whole[:4] + bytes(4) + whole[8:40] + bytes(4) + whole[44:]):
        Path("cut").write_bytes(content[:-1])
        assert np.array_equal(read_recording("cut").channels[1].values, expected[:-1])


def test_wav_that_is_cut_short_compressed_or_too_long(monkeypatch, recwarn):
    whole = write_wav(2).read_bytes()
    Path("short").write_bytes(whole[:-8])
    found = read_recording("short")
    assert (found.rows, "cut short" in found.notes[0], len(recwarn)) == (10, True, 0)
    Path("mp3").write_bytes(whole[:20] + b"\x55" + whole[21:])
    with pytest.raises(InputError, match="compressed"):
        read_recording("mp3")
    monkeypatch.setattr(recording, "MAX_ROWS", 10)
    with pytest.raises(InputError, match="past the limit"):
        read_recording("a.wav")


def test_compressed_files_past_the_limit_are_refused_unread(monkeypatch):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("y", (10**9,), "f8", chunks=(10**5,), compression="gzip")
    with pytest.raises(InputError, match="past the limit"):
        read_recording("a.h5")
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 50_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_recording(workbook(data=[[0, 0]] * 2000))


@pytest.mark.parametrize(("kept", "words"), [(0.97, None), (0.5, "no samples of 'out'"), (0.02, "")])
def test_a_tdms_file_that_was_cut_short_says_so(kept, words, capfd):
    with nptdms.TdmsWriter("a.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("Run", name, np.sin(np.arange(500.0))) for name in ("in", "out")])
    Path("a.tdms").write_bytes((whole := Path("a.tdms").read_bytes())[: int(kept * len(whole))])
    if words is None:
        assert "cut short" in read_recording("a.tdms").notes[0]
    else:
        with pytest.raises(InputError, match=f"cut short.*{words}"):
            read_recording("a.tdms")
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LAYOUTS["plain"].replace("0.022,", '"1,000.022",').encode(), "line 13: '1,000.022'"),
        (("time;in;out\n" + rows("{t:.3f};1 50{n},5;{y}", ",")).encode(), "not plain numbers"),
        (("time,in,out\n" + rows("{ms:.0f} ms,{u},{y}")).replace("8 ms", "8").encode(), "line 6: '8'"),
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


def test_real_instrument_files(others_data):
    folder = others_data("recordings")
    for name, expected in json.loads((folder / "expected.json").read_text()).items():
        found = run_json("inspect", folder / name)
        assert (found["rows"], found["sample_period_s"]) == (expected["rows"], expected["sample_period_s"]), name
        channels = {channel["name"]: (channel["first"], channel["last"]) for channel in found["channels"]}
        for channel in expected["channels"]:
            assert channels[channel["name"]] == pytest.approx((channel["first"], channel["last"]), rel=1e-12), name
