"""Editing the controller's settings: a design is shown first, and only that design can then be loaded."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from coanda.contract.bank import parameters_id
from coanda.contract.errors import CoandaError, InputError, blaming
from coanda.design.rig.controller_table import ControllerTable
from coanda.design.rig.reader import parse_rig
from coanda.design.rig.writer import RigDraft
from coanda.host import Board
from coanda.host.banks.of_board import id_on, load_with_warnings
from coanda.workflows.controller.preparation import Prepared, prepare


def _summary(prepared: Prepared) -> dict[str, Any]:
    design = prepared.design
    return {
        "id": parameters_id(prepared.parameters),
        **asdict(design.margins),
        "first_crossover_hz": design.margins.first_crossover_hz,
        "bandwidth_hz": design.margins.bandwidth_hz,
        "worst_sensitivity": design.worst_sensitivity,
        "measured_sensitivity": design.measured_sensitivity,
        "noise_gain": design.noise_gain,
        "warnings": prepared.warnings,
    }


class Tuning:
    def __init__(self, folder: Path) -> None:
        self.folder = folder  # where a rig file's relative paths start from, since a browser does not say
        self._lock = threading.Lock()
        self._current: tuple[str, Prepared] | None = None  # a rig file's text, and its design
        self._proposed: tuple[str, Prepared] | None = None

    def adopt(self, text: str, prepared: Prepared) -> None:
        self._current, self._proposed = (text, prepared), None

    @property
    def prepared(self) -> Prepared | None:
        return self._current[1] if self._current else None

    @property
    def rig_text(self) -> str:
        if self._current is None:
            raise InputError("The panel has no rig file yet. Load one first.")
        return self._current[0]

    def describe(self, board: Callable[[], Board]) -> dict[str, Any]:
        if self._current is None:
            return {"settings": None}
        prepared = self._current[1]
        design = _summary(prepared)
        with suppress(CoandaError):  # there may be no board just now
            design["id"] = id_on(board(), prepared.parameters)
        return {"settings": prepared.design.rig.controller.model_dump(), "design": design}

    def propose(self, settings: Any) -> dict[str, Any]:
        if not isinstance(settings, dict) or not set(settings) <= set(ControllerTable.model_fields):
            raise InputError(
                f"settings: must hold only keys of [controller]: {', '.join(ControllerTable.model_fields)}."
            )
        with self._lock:
            draft = RigDraft(self.rig_text)
            for key, value in settings.items():
                if not isinstance(value, str | int | float | None):
                    raise InputError(f"controller.{key}: must be a number.")
                if value != getattr(draft.settings.controller, key):
                    draft.set("controller", key, value)
            text = draft.text()
            self._proposed = (text, prepare(parse_rig(text, self.folder)))
            return _summary(self._proposed[1])

    def load(self, board: Board, shown_id: object) -> dict[str, Any]:
        with self._lock:
            if self._proposed is None or parameters_id(self._proposed[1].parameters) != shown_id:
                raise InputError("That design is no longer the one shown. Check the margins again.")
            with blaming("The controller"):
                loaded_id, warnings = load_with_warnings(board, self._proposed[1].parameters)
            self.adopt(*self._proposed)
            return {"id": loaded_id, "warnings": warnings}
