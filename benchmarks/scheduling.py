"""The `scheduled` example on the RTL, with and without its equal response, beside `robust`."""

import json
import tempfile
from typing import Any

import numpy as np
from common import EXAMPLES, Row, command, example

from coanda import sim
from coanda.design.rig.reader import changed
from coanda.design.schedule.figures import fastest_change
from coanda.hdl.boards import board_named, board_names
from coanda.sim.response_times import variation_percent
from coanda.sim.scenarios import Simulation
from coanda.sim.surroundings import Surroundings
from coanda.workflows.controller.preparation import Prepared, prepare

_FLOWS_LPM = np.linspace(30, 50, 41)
_MOST_IAE_MS = {30: 2.0, 40: 1.8, 50: 1.8}


def run() -> list[Row]:
    equal = example("scheduled")
    quickest = prepare(changed(equal.design.rig, controller={"equal_response_lpm": None}))
    rows = []
    for name, prepared in (("`robust`", example("robust")), ("`schedule`", quickest), ("Equal response", equal)):
        iae = [_run(prepared, "disturbance", flow_lpm=lpm).figures["iae_ms"] for lpm in _MOST_IAE_MS]
        met = prepared is not quickest or all(np.less_equal(iae, list(_MOST_IAE_MS.values())))
        target = "at most 2.0; 1.8; 1.8" * (prepared is quickest)
        rows.append(Row(f"{name}: IAE at 30; 40; 50 lpm", "; ".join(f"{ms:.2f}" for ms in iae) + " ms", target, met))
        for scenario, figure, most_ms, most_percent in (("step", "rise", 2.3, 5), ("disturbance", "recovery", 6.8, 7)):
            times = [_run(prepared, scenario, flow_lpm=lpm).figures[f"{figure}_ms"] for lpm in _FLOWS_LPM]
            percent = variation_percent(times)
            target = f"under {most_ms} ms; at most {most_percent} %" * (prepared is equal)
            met = prepared is not equal or (max(times) < most_ms and percent <= most_percent)
            value = f"{min(times):.2f} to {max(times):.2f} ms; {percent:.1f} %"
            rows.append(Row(f"{name}: {figure} from 30 to 50 lpm; its variation", value, target, met))
    return rows + _drifting(equal) + _built()


def _run(prepared: Prepared, scenario: str, **options: Any) -> Simulation:
    return sim.simulate(
        prepared.design, scenario, engine="rtl", reference=50, ideal=True, parameters=prepared.parameters, **options
    )


def _drifting(prepared: Prepared) -> list[Row]:
    rate, rows = fastest_change(prepared.design), []
    for name, surroundings in (
        ("25 to 50 lpm and back in 2 s", Surroundings((25, 50, 25), 2.0)),
        ("the same, with the meter's wire pulled at 50 lpm", Surroundings((25, 50, 25), 2.0, meter_pulled_s=1.0)),
        (f"21 to 52 lpm and back at {rate:.0f} lpm a second", Surroundings((21, 52, 21), 62 / rate)),
    ):
        trace = _run(prepared, "step", surroundings=surroundings).trace
        error = np.abs(trace.output[trace.time_s > 0.02] - 50).max()
        rows.append(Row(f"Largest error at 50 Pa: {name}", f"{error:.2f} Pa", "under 2.5", error < 2.5))
    return rows


def _built() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in board_names():
            built = json.loads(command("build", EXAMPLES / "scheduled.toml", "--board", name, "--out", folder).output)
            counts = (built["resources"][kind] for kind in ("logic_cells", "dsp", "block_ram"))
            used = "; ".join(f"{count['used']} of {count['available']}" for count in counts)
            figure = f"{board_named(name).title}: logic cells; DSP blocks; block RAMs; top clock"
            rows.append(Row(figure, f"{used}; {built['fmax_mhz']:.1f} MHz"))
    return rows
