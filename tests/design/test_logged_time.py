"""Time as loggers write it."""

from pathlib import Path

import nptdms
import numpy as np
import pytest
import scipy.io

from coanda.contract import InputError
from coanda.design.recordings import read_recording, responses, selection

ROWS = np.arange(400)


def logged(stamps, sampled_at=None):
    values = np.sin((stamps if sampled_at is None else sampled_at) / 10)
    np.savetxt("a.csv", np.transpose([stamps, values, -values]), "%.6f", ",", header="time_s,u,y", comments="")
    return read_recording("a.csv")


def assert_follows_the_clock(found, period):
    values = found.channels[0].values
    assert found.sample_period_s == pytest.approx(period, rel=2e-3)
    known = np.flatnonzero(~np.isnan(values[:-1]))
    assert values[known] == pytest.approx(np.sin(known * found.sample_period_s / 10), abs=6e-3)


def test_a_loop_that_sleeps_is_resampled_and_the_note_says_by_how_much():
    found = logged(np.append(0, np.cumsum(1 + np.random.default_rng(0).uniform(0, 0.2, 399))).round(2))
    assert_follows_the_clock(found, 1.106)
    assert found.notes == [
        "The time steps are uneven by 5.4 % RMS and 10 % at most. The record is resampled at its mean rate."
    ]


@pytest.mark.parametrize("late", [False, True])
def test_a_doubled_stamp(late):
    """A row that is written twice, or a sample that was taken late, together with the next."""
    found = logged(np.where(ROWS == 100, 101, ROWS) if late else np.insert(ROWS, 100, 100))
    assert_follows_the_clock(found, 1)
    assert (found.rows, "1 stamp comes twice" in found.notes[0]) == (400, True)


def test_a_pause_among_jitter_is_a_gap_and_is_not_interpolated():
    stamps = ROWS + np.append(0, np.random.default_rng(1).uniform(-0.1, 0.1, 399))
    found = logged(np.delete(stamps, np.s_[200:230]))
    assert_follows_the_clock(found, 1)
    assert np.isnan(found.channels[0].values).sum() == pytest.approx(31, abs=1)


@pytest.mark.parametrize("tick", [1.56, 10])
def test_stamps_from_a_clock_that_is_slower_than_the_samples(tick):
    found = logged(ROWS // tick * tick, ROWS)
    assert (found.sample_period_s, found.rows) == (pytest.approx(1, rel=2e-3), 400)
    assert found.channels[0].values == pytest.approx(np.sin(ROWS / 10), abs=1e-6)


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        (np.cumsum(np.random.default_rng(2).exponential(size=400)), "nine steps in ten"),
        (ROWS % 250, "backwards after row 250"),
    ],
)
def test_time_that_stands_for_no_clock_is_refused(stamps, cause):
    with pytest.raises(InputError, match=cause):
        selection.period_of(logged(stamps), None)


@pytest.mark.parametrize(
    ("variables", "period", "words"),
    [
        ({"time": 100 * ROWS, "fs": 1e4}, 1e-4, "taken to be in us"),
        ({"time": 0.1 * ROWS, "Ts": 1e-4}, 1e-4, "taken to be in ms"),
        ({"time": ROWS, "fs": 400}, 2.5e-3, "taken to be in samples"),
        ({"time": 3e-4 * ROWS, "fs": 1e4}, 3e-4, "contradicts the period of 0.0001 s"),
        ({"time_s": 100 * ROWS, "fs": 1e4}, 100, "contradicts"),
        ({"time": 100 * ROWS}, 100, "states no unit"),
        ({"time": 1e-4 * ROWS, "fs": 1e4}, 1e-4, None),
    ],
)
def test_time_beside_a_stated_rate(variables, period, words):
    scipy.io.savemat("a.mat", variables | {"u": np.sin(ROWS), "y": np.cos(ROWS)})
    found = read_recording("a.mat")
    assert (found.sample_period_s, [words in note for note in found.notes]) == (period, [True] if words else [])


def tdms(channels, **properties):
    with nptdms.TdmsWriter("a.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("Run", *each, properties) for each in channels.items()])
    return read_recording(Path("a.tdms"))


@pytest.mark.parametrize(("unit", "period"), [("ms", 5e-4), ("µs", 5e-7), ("s", 0.5), ("", 0.5), ("mm", None)])
def test_the_unit_of_a_tdms_increment(unit, period):
    found = tdms({"u": np.sin(ROWS), "y": np.cos(ROWS)}, wf_increment=0.5, wf_xunit_string=unit)
    assert (found.kind, found.sample_period_s, bool(found.notes)) == ("time", period, not period)


@pytest.mark.parametrize("axis", [{"wf_xunit_string": "kHz"}, {"wf_xname": "Frequency (kHz)"}])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_tdms_spectrum_is_no_time_record(axis, is_complex):
    values = 1 / (1 + 0.01j * ROWS)
    channels = {"H": values} if is_complex else {"Magnitude": abs(values), "Phase (rad)": np.angle(values)}
    found, _ = responses.frequency_response(tdms(channels, wf_increment=0.5, wf_start_offset=2.0, **axis))
    assert (found.frequency_hz, found.values) == (pytest.approx(2000 + 500 * ROWS), pytest.approx(values))
