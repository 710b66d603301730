"""The flow of an identification, from the board's meter."""

from pathlib import Path

from coanda.contract.errors import CheckError
from coanda.design.controller.gain_schedule import METER_ERROR
from coanda.design.rig.schema import Rig
from coanda.host import Board

from ..board.meter import mean_reading
from .store import Store

_SAME_FLOW = 0.01  # a reading this near to an earlier run's is that flow again, so the run resumes or is replaced
_RAIL = 0.002  # of the meter's range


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


def meter_findings(rig: Rig, flow_lpm: float | None, before: float | None, after: float | None) -> list[str]:
    """`before` and `after` are what the meter read, either side of the run."""
    if before is None or after is None or flow_lpm is None:
        unread = flow_lpm is None and rig.any_meter and rig.any_meter.unit == "lpm"
        return ["The board does not read the rig file's flow meter. Build and flash it, or give --flow."] * bool(unread)
    if abs(before - flow_lpm) > METER_ERROR * flow_lpm:
        return [f"The run is filed under --flow {flow_lpm:g}, but the meter read {before:.3g} lpm. Check its scale."]
    if abs(after - before) > METER_ERROR / 2 * before:
        return [f"The flow moved from {before:.3g} to {after:.3g} lpm during the run. Steady it, and identify again."]
    return []
