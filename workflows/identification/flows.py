"""The flow of an identification: from the board's meter, and into the new rig file's [flow] table."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from coanda.contract.errors import CheckError
from coanda.design.controller.law import METER_ERROR
from coanda.design.identification.run import Run
from coanda.design.rig.schema import FlowTable, Rig
from coanda.design.rig.writer import RigDraft
from coanda.host import Board

from ..board.loading import mean_reading
from .store import Store

_SAME_FLOW = 0.01  # a reading this near to an earlier run's is that flow again, so the run resumes or is replaced
_RAIL = 0.002  # of the meter's range


def write_flow(draft: RigDraft, runs: list[Run], design: Run) -> None:
    if len(runs) > 1:
        flows = [run.conditions.flow_lpm for run in runs]
        table = {
            "design_lpm": design.conditions.flow_lpm,
            "range_lpm": [flows[0], flows[-1]],
            "lpm": flows,
            "relative_gain": [round(run.gain_relative_to(design), 4) for run in runs],
        }
        draft.drop_stale_comments("flow")
        draft.set_table("flow", table, "measured at these flows, and interpolated between them", kept=("meter",))
    elif old := draft.settings.flow:
        table = _tied(old, design.conditions.flow_lpm or old.design_lpm)
        draft.set_table("flow", table, "kept, and not measured again", kept=("meter",))


def _tied(old: FlowTable, flow_lpm: float) -> dict[str, Any]:
    """The same table, with the gain at the flow that the plant was just measured at as 1."""
    nearest = float(np.clip(flow_lpm, old.lpm[0], old.lpm[-1]))
    there = float(PchipInterpolator(old.lpm, old.relative_gain)(nearest))
    gains = dict(zip(old.lpm, old.relative_gain, strict=True)) | ({} if nearest == flow_lpm else {flow_lpm: there})
    return {
        "design_lpm": flow_lpm,
        "range_lpm": [min(old.range_lpm[0], flow_lpm), max(old.range_lpm[1], flow_lpm)],
        "lpm": sorted(gains),
        "relative_gain": [float(f"{gains[lpm] / there:.5g}") for lpm in sorted(gains)],
    }


def flow_warnings(runs: list[Run], rig: Rig) -> list[str]:
    """What in the new [flow] was not measured."""
    old, flows = rig.flow, [run.conditions.flow_lpm or 0.0 for run in runs]
    if len(runs) > 1:
        listed = ", ".join(f"{flow:g}" for flow in flows)
        found = [f"The gain was measured at {listed} lpm. Between those it is interpolated, so a peak there is missed."]
        if old and (old.range_lpm[0] < flows[0] or flows[-1] < old.range_lpm[1]):
            found.append(
                f"flow.range_lpm was {old.range_lpm[0]:g} to {old.range_lpm[1]:g} lpm, and is now only {flows[0]:g} to "
                f"{flows[-1]:g}. A design may be unstable outside that. Identify at both ends of the range you need."
            )
        return found
    if old is None:
        return []
    at = f"{flows[0]:g} lpm" if flows[0] else f"its design_lpm of {old.design_lpm:g}, since --flow was not given"
    found = [
        f"[flow] is kept from the rig file, and was not measured again. The new plant is taken to be at {at}. To "
        "measure the table, run `coanda identify --flow` at two or more flows."
    ]
    if flows[0] and not old.lpm[0] <= flows[0] <= old.lpm[-1]:
        found.append(f"flow.lpm did not reach {flows[0]:g} lpm, so the gain is assumed not to change beyond its end.")
    return found


def metered_flow(board: Board, rig: Rig) -> float | None:
    """What the flow meter reads, or None if the rig or the board has none. At the ADC's rail it reads 0."""
    channel = rig.second_channel
    if not (rig.any_meter and channel and channel.unit == board.status().second_channel_unit == "lpm"):
        return None
    reading, margin = mean_reading(board) or 0.0, _RAIL * (channel.highest - channel.lowest)
    return reading if max(channel.lowest, 0) + margin < reading < channel.highest - margin else 0.0


def flow_of_the_run(reading_lpm: float, out: Path) -> float:
    if not reading_lpm:
        raise CheckError(
            "The flow meter reads no flow, or is at the ADC's rail. Check it and its wire, or give --flow."
        )
    earlier = (store.conditions.flow_lpm or 0.0 for store in Store.started_flows(out))
    return next((lpm for lpm in earlier if abs(lpm / reading_lpm - 1) < _SAME_FLOW), float(f"{reading_lpm:.3g}"))


def meter_warnings(rig: Rig, flow_lpm: float | None, before: float | None, after: float | None) -> list[str]:
    """`before` and `after` are what the meter read, either side of the run."""
    if before is None or after is None or flow_lpm is None:
        unread = flow_lpm is None and rig.any_meter and rig.any_meter.unit == "lpm"
        return ["The board does not read the rig file's flow meter. Build and flash it, or give --flow."] * bool(unread)
    if abs(before - flow_lpm) > METER_ERROR * flow_lpm:
        return [f"The run is filed under --flow {flow_lpm:g}, but the meter read {before:.3g} lpm. Check its scale."]
    if abs(after - before) > METER_ERROR / 2 * before:
        return [f"The flow moved from {before:.3g} to {after:.3g} lpm during the run. Steady it, and identify again."]
    return []
