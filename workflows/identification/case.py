"""Identifying one more plant for [plant.cases]. It shares the rig file's carrier, curve and limits."""

from coanda.contract.errors import InputError
from coanda.design.identification.run import Run
from coanda.design.rig.schema import Rig
from coanda.design.rig.writer import RigDraft

from .result import POOR_CURVE_PERCENT


def check_carrier(carrier_hz: float, rig: Rig, whose: str) -> None:
    if abs(carrier_hz - rig.actuator.carrier_hz) > 0.01:
        raise InputError(
            f"--case: {whose} a carrier of {carrier_hz:g} Hz, and the rig file has {rig.actuator.carrier_hz:g} Hz. "
            "Every case shares one carrier. Run `coanda load` with this rig, and measure the case with that."
        )


def write_case(draft: RigDraft, run: Run) -> str:
    check_carrier(run.conditions.carrier_hz, draft.settings, "the stored run had")
    draft.set_plant(run.fit, False, run.response)
    return draft.text()


def case_findings(run: Run, rig: Rig) -> list[str]:
    found = list(run.fit.warnings)
    if run.static.error_percent > POOR_CURVE_PERCENT:
        found.append(
            f"Every case shares the rig file's actuator curve, and this one's ramp is {run.static.error_percent:.1f} % "
            "of full scale from it. So its gain changes with the level. Allow for that in gain_spread."
        )
    if rig.flow:
        found.append(f"The case is taken to be at the rig file's design_lpm, {rig.flow.design_lpm:g}.")
    return found
