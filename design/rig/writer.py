"""Writing a plant or measured values into a copy of a rig file, keeping the user's other lines and comments."""

import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomlkit

from coanda.contract.errors import InputError

from ..lti.frequency_response import FrequencyResponse
from .comments import edit_list, inline, remove_table, with_key_commented_out, with_new_key
from .plant_table import FORM_KEYS, MAX_CASES
from .reader import parse_document, path_keys, rig_from
from .schema import Rig
from .tables import MAX_TEXT

if TYPE_CHECKING:
    from ..fitting import Fit  # which loads scipy.signal, and is slow

_PLACEHOLDER = {"numerator": [0.0, 1.0], "denominator": [1.0]}
_USUAL_CONTROLLER = {"method": "robust", "max_sensitivity": 1.6, "max_noise_gain": 2.0}
_Path = str | tuple[str, ...]  # a table's name with dots, or its parts where one may hold a dot


def plant_keys(system: Any, rig: Rig) -> dict[str, Any]:
    """The keys of [plant], where None removes one. These systems have no delay of their own, so the rig's stays."""
    if not (hasattr(system, "A") or hasattr(system, "den")) and hasattr(system, "to_tf"):
        system = system.to_tf()
    if not (hasattr(system, "A") or hasattr(system, "den")):
        raise InputError(f"plant: must be a transfer function or a state space, and is a {type(system).__name__}.")
    if (getattr(system, "ninputs", 1), getattr(system, "noutputs", 1)) != (1, 1):
        raise InputError("plant: coanda controls one input and one output. Pick one of each, as in plant[0, 0].")
    period = getattr(system, "dt", None)
    if period and period is not True and not math.isclose(period, 1 / rig.sample_rate_hz, rel_tol=1e-6):
        raise InputError(
            f"plant: has a period of {period:g} s, and sample_rate_hz is {rig.sample_rate_hz:g}. Give it in s instead."
        )

    if hasattr(system, "A"):
        form = {key: np.asarray(getattr(system, key.upper()), dtype=float).tolist() for key in "abcd"}
        poles = np.linalg.eigvals(np.nan_to_num(system.A))
    else:
        top, bottom = (np.ravel(np.asarray(side, dtype=float)) for side in (system.num, system.den))
        if period and len(top) > len(bottom):
            raise InputError("plant: has more zeros than poles, so its output would come before its input.")
        top = np.pad(top, (len(bottom) - len(top), 0)) if period else top
        form, poles = {"numerator": top.tolist(), "denominator": bottom.tolist()}, np.roots(np.nan_to_num(bottom))

    growth = np.abs(poles) - 1 if period else poles.real / rig.sample_rate_hz
    keys: dict[str, Any] = dict.fromkeys((*FORM_KEYS, "response", "response_points"))
    keys["unstable"] = bool((growth > -1e-9).any()) or None
    delay_s = rig.plant.continuous.delay_s if rig.plant.continuous else 0.0
    if period:
        return keys | form | {"delay_samples": rig.plant.delay_samples + round(delay_s * rig.sample_rate_hz)}
    return keys | {"continuous": form | ({"delay_s": delay_s} if delay_s else {})}


def _keys(path: _Path) -> tuple[str, ...]:
    return tuple(filter(None, path.split("."))) if isinstance(path, str) else path


class RigDraft:
    """The plant that is to be replaced may be anything, or absent. It is [plant], or else the `case` of that name."""

    def __init__(self, text: str, case: str | None = None) -> None:
        self._document: Any = parse_document(text)
        self.case = case
        if "controller" not in self._document:
            self.set_table("controller", _USUAL_CONTROLLER, "a first choice: lower limits are safer, and slower")
        self.settings: Rig = rig_from(self._document.unwrap() | {"plant": _PLACEHOLDER})
        if case is not None:
            self._check_room_for(case)

    @property
    def case_names(self) -> list[str]:
        return list(self._cases())

    def _check_room_for(self, case: str) -> None:
        tables = self._document.unwrap()
        if not case.strip() or len(case) > MAX_TEXT or not case.isprintable():
            raise InputError(f"--case: give a name of 1 to {MAX_TEXT} characters, on one line.")
        if not isinstance(plant := tables.get("plant"), dict) or not set(plant) - {"cases", "at"}:
            raise InputError("--case: adds to [plant], and the file has none. Find that first, without --case.")
        if len({*self.case_names, case}) > MAX_CASES:
            raise InputError(f"--case: the file has {MAX_CASES} cases, which is the limit. Remove or replace one.")
        if case in self.case_names:
            del plant["cases"][case]
        rig_from(tables)

    def set_table(self, path: _Path, values: dict[str, Any] | None, comment: str, kept: tuple[str, ...] = ()) -> None:
        """Replace a table's contents, or remove it given None. Floats keep all their digits."""
        *parents, name = _keys(path)
        parent = self._document
        for key in parents:
            parent = parent.setdefault(key, {})
        if values is None:
            remove_table(parent, name)
            return
        new = name not in parent
        parent.setdefault(name, {})
        table = parent[name]
        for key in set(table) - {*values, *kept}:
            del table[key]
        for key, value in values.items():
            self.set(path, key, value)
        if isinstance(table := self._table(path), tomlkit.items.Table):
            table.comment(comment)
            if new:
                table.add(tomlkit.nl())

    def set(self, path: _Path, key: str, value: Any, comment: str = "") -> None:
        """The key's comment becomes `comment`, since the old one described the old value."""
        table = self._table(path)
        if value is None:
            table.pop(key, None)
            return
        if key not in table and not isinstance(value, dict):
            self._document = with_new_key(self._document, table, key)
            table = self._table(path)
        table[key] = value
        item = table[key]
        if isinstance(item, tomlkit.items.Array) and value and isinstance(value[0], list):
            item.multiline(True)
        if isinstance(item, tomlkit.items.Item) and not isinstance(table, tomlkit.items.InlineTable):
            item.trivia.comment_ws, item.trivia.comment = ("  ", f"# {comment}") if comment else ("", "")

    def edit(self, path: _Path, key: str, value: Any) -> None:
        """As a person would: every comment stays, and a key that has one is commented out and not removed."""
        table = self._table(path)
        if isinstance(table.get(key), list) and isinstance(value, list):
            edit_list(table, key, value)
        elif not getattr(getattr(table.get(key), "trivia", None), "comment", ""):
            self.set(path, key, inline(value))
        elif value is None:
            self._document = with_key_commented_out(self._document, table, key)
        else:
            table[key] = value  # tomlkit keeps the comment

    def _table(self, path: _Path) -> Any:
        table = self._document
        for name in _keys(path):
            table = table.setdefault(name, {})
        return table

    def set_plant(self, fit: "Fit", unstable: bool, measurement: FrequencyResponse) -> None:
        """The measurement's file must be written beside the rig file."""
        response = {"response": measurement.file()[0], "response_points": len(measurement.values)}
        judged = "held-out" if fit.held_out else "its own"
        self._replace_plant(
            fit.plant | ({"unstable": True} if unstable else {}) | response,
            f"fitted: {min(fit.fit_percent, 99.9):.1f} % on {judged} data",
        )

    def set_system(self, system: Any) -> None:
        """From python-control. It has no delay of its own, so the file's stays."""
        own = self._document.unwrap().get("plant", {})
        delay_s = own.get("continuous", {}).get("delay_s", 0.0) if isinstance(own, dict) else 0.0
        delays = {
            "continuous": {"numerator": [1.0], "denominator": [1.0], "delay_s": delay_s},
            "delay_samples": own.get("delay_samples", 0),
        }
        rig = rig_from(self._document.unwrap() | {"plant": delays})
        keys = {"delay_samples": rig.plant.delay_samples} | plant_keys(system, rig)
        self._replace_plant({key: value for key, value in keys.items() if value is not None}, "given from Python")

    def _replace_plant(self, keys: dict[str, Any], comment: str) -> None:
        path = ("plant",) if self.case is None else ("plant", "cases", self.case)
        heading = ".".join(tomlkit.key(name).as_string() for name in path)
        self.drop_stale_comments(heading, f"{heading}.continuous")
        if self.case is not None and self._cases() and "cases" not in self._headed_in_plant():
            self._document["plant"]["cases"].setdefault(self.case, tomlkit.inline_table())
        self.set_table(path, keys, comment, kept=("cases", "at"))

    def _headed_in_plant(self) -> list[str]:
        """The tables of [plant] that have a [heading]. tomlkit would misplace a new heading among dotted keys."""
        return re.findall(r"^\s*\[\s*plant\s*\.\s*(\w+)", tomlkit.dumps(self._document), re.MULTILINE)

    def _cases(self) -> dict[str, Any]:
        plant = self._document.get("plant")
        cases = plant.get("cases") if isinstance(plant, dict) else None
        return {name: case for name, case in cases.items() if isinstance(case, dict)} if isinstance(cases, dict) else {}

    def move(self, old_folder: Path, new_folder: Path) -> None:
        """Keep the relative paths true for a copy in another folder."""
        for table, key in path_keys(self._document):
            if not Path(name := table[key]).is_absolute():
                table[key] = Path(os.path.relpath((old_folder / name).resolve(), new_folder.resolve())).as_posix()

    def drop_cases_in_samples(self) -> list[str]:
        """The names of the cases that it drops, because they would mean another plant at another rate."""
        names = [name for name, case in self._cases().items() if "continuous" not in case or case.get("delay_samples")]
        for name in names:
            del self._document["plant"]["cases"][name]
        return names

    def drop_stale_comments(self, *tables: str) -> None:
        """Comments above a table describe values that are now gone."""
        lines, kept = tomlkit.dumps(self._document).split("\n"), list[str]()
        for line in lines:
            if line.split("#")[0].strip() in [f"[{table}]" for table in tables]:
                while kept and kept[-1].lstrip().startswith("#"):
                    kept.pop()
            kept.append(line)
        self._document = parse_document("\n".join(kept))

    def text(self) -> str:
        rig_from(self._document.unwrap())  # never write a file that cannot be read back
        return str(tomlkit.dumps(self._document))
