"""A design's rise and recovery at each flow, simulated on the twin without noise."""

from dataclasses import dataclass

import numpy as np

from coanda.contract.second_channel import MAX_PAD
from coanda.design.controller.design import Design

from .scenarios import previews, scenarios_for, usual_reference

_FLOWS, _EQUAL_FLOWS = 6, 5
EVEN_RISE_PERCENT, EVEN_RECOVERY_PERCENT = 5.0, 7.0  # what `equal_response_lpm` is taken to ask for


@dataclass(frozen=True)
class ResponseTime:
    """A time is None if the output does not get there."""

    flow_lpm: float
    rise_ms: float | None
    recovery_ms: float | None


def flows_to_time(design: Design) -> list[float]:
    """Across the rig's range, and more closely where the times are meant to be equal."""
    flow, equal = design.rig.flow, design.rig.controller.equal_response_lpm
    if not flow or "step" not in scenarios_for(design):
        return []
    low, high = flow.range_lpm
    flows = [low, *(float(f"{lpm:.3g}") for lpm in np.linspace(low, high, _FLOWS)[1:-1]), high]
    flows = [lpm for lpm in flows if low <= lpm <= high]  # a narrow range is lost in the rounding
    if equal:
        low, high = equal
        flows = [lpm for lpm in flows if not low <= lpm <= high] + np.linspace(low, high, _EQUAL_FLOWS).tolist()
    return sorted(set(flows))


def response_times(design: Design, flows_lpm: list[float]) -> list[ResponseTime]:
    runs = [previews(design, lpm, timed_reference(design)) for lpm in flows_lpm]
    return [
        ResponseTime(lpm, each["step"].figures["rise_ms"], each["disturbance"].figures["recovery_ms"])
        for lpm, each in zip(flows_lpm, runs, strict=True)
    ]


def timed_reference(design: Design) -> float:
    return usual_reference(design, "disturbance")


def variation_percent(times_ms: list[float | None]) -> float | None:
    """From the least to the greatest, as a share of the least."""
    known = [time for time in times_ms if time]
    return 100 * (max(known) / min(known) - 1) if known and len(known) == len(times_ms) else None


def variations(times: list[ResponseTime], low_lpm: float, high_lpm: float) -> tuple[float | None, float | None]:
    """Of the rise and of the recovery, between two flows."""
    within = [each for each in times if low_lpm <= each.flow_lpm <= high_lpm]
    return (
        variation_percent([each.rise_ms for each in within]),
        variation_percent([each.recovery_ms for each in within]),
    )


def equal_response_warnings(design: Design, times: list[ResponseTime]) -> list[str]:
    if not (equal := design.rig.controller.equal_response_lpm):
        return []
    cause = "If the control reaches a limit there, choose a smaller controller.reference."
    if design.law.schedule and design.law.schedule.pads.max() == MAX_PAD:
        cause = f"The rise can be padded by only {MAX_PAD} samples, so a lower sample rate would help too."
    found = zip(
        ("rise", "recovery"), variations(times, *equal), (EVEN_RISE_PERCENT, EVEN_RECOVERY_PERCENT), strict=True
    )
    return [
        f"In simulation the {name} "
        + ("has no time at some flows" if percent is None else f"still varies by {percent:.0f} %")
        + f" from {equal[0]:g} to {equal[1]:g} lpm. Narrow controller.equal_response_lpm. {cause}"
        for name, percent, most in found
        if percent is None or percent > most
    ]
