"""Designs for a job, beside what the virtual board shows: tones on the paper's rig, and a stage on a shaking floor."""

import os
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import tomlkit
from common import EXAMPLES, Row, example, stopwatch
from textbook import floor_table, stage_tables

from coanda import workflows
from coanda.host import Board, Capture
from coanda.signals.tones import fit_sine

_TONES_HZ, _AMPLITUDE = (120.1, 239.9), 3.0  # at the ends of their bands
_SETTLING_S, _RECORD_S = 1.0, 10.0


def run() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, COANDA_CACHE=folder):
        return _tones(Path(folder)) + _stage(Path(folder))


def _captured(design: Path, reference: float, flow: float | None = None) -> Capture:
    with workflows.virtual_board(design, flow=flow) as server, Board(server.url) as board:
        board.start()
        board.set_reference(reference)
        board.capture(_SETTLING_S)
        return board.capture(_RECORD_S)


def _tones(folder: Path) -> list[Row]:
    tables = tomlkit.parse((EXAMPLES / "robust.toml").read_text()).unwrap()
    tables["controller"]["reject"] = [{"frequency_hz": 120, "harmonics": 2, "depth_db": 20, "width_hz": 0.2}]
    tables["twin"] = {
        "tones": [{"frequency_hz": hz, "amplitude": _AMPLITUDE} for hz in _TONES_HZ],
        "sensor_noise_rms": 0.3,
    }
    (rig := folder / "tones.toml").write_text(tomlkit.dumps(tables))
    with stopwatch() as taken:
        found = workflows.design(rig, out=folder)
    share = found.source.law.integral_gain / example("robust").design.law.integral_gain
    rows = [
        Row("Two tones: `design` with its report", f"{taken[0]:.0f} s", "under a minute", taken[0] < 60),
        Row("Two tones: integral gain over the plain design's", f"{share:.2f}", "at least 0.8", share >= 0.8),
    ]
    for flow in (19, 40, 54):
        measured = _captured(found.design, 25, flow).measured
        depths = [-20 * np.log10(abs(fit_sine(measured, hz / 50e3)[1]) / _AMPLITUDE) for hz in _TONES_HZ]
        value = "{:.1f}; {:.1f} dB".format(*depths)
        rows.append(Row(f"Rejection at 120.1; 239.9 Hz, at {flow} lpm", value, "at least 20", min(depths) >= 20))
    return rows


def _stage(folder: Path) -> list[Row]:
    rows = []
    (folder / "floor.csv").write_text(floor_table())
    for objective in ("step", "rms"):
        tables = stage_tables(objective=objective) | {"disturbance": {"file": "floor.csv"}}
        (rig := folder / "stage.toml").write_text(tomlkit.dumps(tables))
        found, name = workflows.design(rig, out=folder), f"Stage, `{objective}`"
        capture = _captured(found.design, 0)
        for what, predicted, values in (
            ("output", found.output_rms, capture.measured),
            ("control", found.control_rms, capture.control_v),
        ):
            seen = np.nanstd(values)
            value = f"{1e3 * predicted:.3g}; {1e3 * seen:.3g} mV"
            rows.append(
                Row(
                    f"{name}: {what}'s RMS, predicted; on the board",
                    value,
                    "within 10 %",
                    abs(predicted / seen - 1) < 0.1,
                )
            )
        rows.append(
            Row(f"{name}: output's RMS without the ADC's steps", f"{1e3 * found.output_rms_without_rounding:.3g} mV")
        )
        recovery = workflows.simulate(found.design, "disturbance", ideal=True, out=folder).recovery_ms
        rows.append(Row(f"{name}: recovery from a step", f"{recovery:.3g} ms"))
    return [*rows, Row("Stage: output's RMS with the loop open", f"{1e3 * found.open_loop_rms:.3g} mV")]
