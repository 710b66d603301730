"""The stored design, design.json: what a controller was designed for, its law, and its parameters.

It needs no other file, and reading it involves no search. Only the figures that judge the law are computed again.
"""

from dataclasses import asdict, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from coanda.contract.bank import parameters_id
from coanda.contract.checked_json import checked_text, reporting_damage
from coanda.contract.origin import version
from coanda.contract.parameter_file import DESIGN_FORMAT, parameter_keys
from coanda.contract.parameters import Parameters

from ..lti.frequency_response import FrequencyResponse
from ..lti.system import System
from ..noise.spectrum import Spectrum
from ..plant.cases import Case, cases_with
from ..rig.controller_table import NotchTable
from ..rig.reader import path_keys, rig_from
from ..rig.schema import Rig
from .design import Design, judged
from .law import GainSchedule, Law, Shaper
from .lqg import Lqg
from .pid import Pid


def design_inputs(rig: Rig, cases: list[Case], flow_lpm: float | None) -> dict[str, Any]:
    """All that a design depends on, as JSON. It is the same wherever the rig's files lie."""
    tables = rig.model_dump(exclude_unset=True)
    for table, key in path_keys(tables):
        table[key] = Path(table[key]).name
    responses = [case.measurement and _plain(case.measurement.columns()) for case in cases]
    inputs = {"flow_lpm": None if flow_lpm is None else float(flow_lpm), "rig": tables, "responses": responses}
    return inputs | ({"disturbance": _plain(asdict(cases[0].disturbance))} if cases[0].disturbance else {})


def design_text(design: Design, parameters: Parameters, warnings: list[str]) -> str:
    return checked_text(
        {
            "format": DESIGN_FORMAT,
            "kind": "design",
            "version": version(),
            "parameters_id": parameters_id(parameters),
            "warnings": warnings,
            **design_inputs(design.rig, design.cases, design.flow_lpm),
            "law": _plain(design.law),
            "lqg": _plain(design.controller) if isinstance(design.controller, Lqg) else None,
            "pid": design.pid and design.pid.settings(),
            "parameters": parameter_keys(parameters),
        }
    )


def design_from(body: dict[str, Any], source: str) -> Design:
    """The design in a stored one's keys, as `parse_loadable` has checked them."""
    with reporting_damage(source, "stored design"):
        rig, flow_lpm, pid = rig_from(body["rig"]), body["flow_lpm"], body["pid"]
        responses = [columns and FrequencyResponse.of_columns(_arrays(columns)) for columns in body["responses"]]
        law = _law(body["law"])
        if pid:
            pid = Pid(**pid | {"notches": [NotchTable(**notch) for notch in pid["notches"]]})
        controller = Lqg(**_arrays(body["lqg"])) if body["lqg"] else law
        disturbance = Spectrum(**_arrays(body["disturbance"])) if rig.disturbance else None
        design = judged(rig, cases_with(rig, flow_lpm, responses, disturbance), flow_lpm, controller, law, pid)
        return replace(design, warnings=body["warnings"])


def _plain(value: Any) -> Any:
    if isinstance(value, System):
        value = value._asdict()
    elif is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _arrays(keys: dict[str, Any]) -> Any:
    return {key: np.array(value, dtype=float) if isinstance(value, list) else value for key, value in keys.items()}


def _system(keys: dict[str, Any]) -> System:
    system = System(**_arrays(keys))
    return system._replace(a=system.a.reshape(len(system.b), len(system.b)))  # an empty list has no shape


def _law(keys: dict[str, Any]) -> Law:
    if shaper := keys["shaper"]:
        shaper = Shaper(**_arrays(shaper) | {"feedforward": _system(shaper["feedforward"])})
    schedule = keys.get("schedule") and GainSchedule(**_arrays(keys["schedule"]))
    return Law(**_arrays(keys) | {"dynamics": _system(keys["dynamics"]), "shaper": shaper, "schedule": schedule})
