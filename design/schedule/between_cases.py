"""The plant between two cases. Nothing was measured there, so each number is assumed to move in a straight line."""

from contextlib import suppress
from typing import Any

from coanda.contract.errors import InputError

from ..plant.cases import Case, cases_with
from ..rig.plant_table import CaseTable
from ..rig.reader import rig_from
from ..rig.schema import Rig

_NOT_THE_MODEL = {"cases", "at", "response", "response_points", "unstable"}


class _Unlike(Exception):
    pass


def case_between(rig: Rig, first: Case, second: Case, share: float) -> Case | None:
    """The case `share` of the way to the second, or None if the two are not written in the same form and order."""
    tables = [rig.plant.case(case.name) for case in (first, second)]
    with suppress(_Unlike, InputError):
        plant = _blend(_model_keys(tables[0]), _model_keys(tables[1]), share)
        plant["unstable"] = any(table.unstable for table in tables)
        blended = rig_from(rig.model_dump(exclude_unset=True) | {"plant": plant})
        return cases_with(blended, None, [None], first.disturbance)[0]
    return None


def _model_keys(table: CaseTable) -> dict[str, Any]:
    if (table.continuous or table).a is not None:  # two state spaces need not share their coordinates
        raise _Unlike
    keys = table.model_dump(exclude=_NOT_THE_MODEL, exclude_unset=True)
    keys["delay_samples"] = table.delay_samples
    if table.continuous:
        keys["continuous"]["delay_s"] = table.continuous.delay_s
    return keys


def _blend(first: Any, second: Any, share: float) -> Any:
    match first, second:
        case dict(), dict() if first.keys() == second.keys():
            return {key: _blend(first[key], second[key], share) for key in first}
        case list(), list() if len(first) == len(second):
            return [_blend(*pair, share) for pair in zip(first, second, strict=True)]
        case int(), int():
            return round(first + share * (second - first))
        case ((int() | float()), (int() | float())):
            return first + share * (second - first)
    raise _Unlike
