"""Editing the controller's settings: a design is shown first, and only that design can then be loaded."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from coanda.contract.errors import CoandaError, InputError
from coanda.design.rig.controller_table import ControllerTable
from coanda.design.rig.reader import parse_rig
from coanda.design.rig.writer import RigDraft
from coanda.host import Board
from coanda.host.loader import id_on
from coanda.reports.design import asked_and_reached, design_figures
from coanda.reports.plots import house_style
from coanda.reports.schedule import gains_plot
from coanda.workflows.controller.preparation import Prepared, for_a_board, prepare

from .jobs import Job, OneAtATime


@dataclass(frozen=True)
class RigVersion:
    """A rig file's text. It has neither a design nor an error while it is being designed."""

    text: str
    prepared: Prepared | None = None
    error: str | None = None

    @cached_property
    def settings(self) -> dict[str, Any]:
        table = RigDraft(self.text).settings.controller
        return table.model_dump() | {"reject": [tone.model_dump(exclude_unset=True) for tone in table.reject]}

    @cached_property
    def summary(self) -> dict[str, Any] | None:
        if not (prepared := self.prepared):
            return None
        header, rows = asked_and_reached(design := prepared.design)
        with house_style():
            gains = gains_plot(design).as_data() if design.law.schedule else None
        return {
            "id": prepared.parameters_id,
            "figures": design_figures(design),
            "requirements": {"header": header, "rows": rows},
            "schedule": gains and gains | {"panels": gains["panels"][:1]},
            "warnings": prepared.warnings,
        }


class Tuning:
    """`current` is the rig file as it was last loaded, and `draft` is that with the edits that were last checked."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder  # where a rig file's relative paths start from, since a browser does not say
        self.designing, self._lock = OneAtATime(), threading.Lock()
        self.file_name, self.revision = "rig.toml", 0
        self.current: RigVersion | None = None
        self.draft: RigVersion | None = None

    def adopt(self, text: str, prepared: Prepared, file_name: str | None = None) -> None:
        with self._lock:
            self.current, self.draft = RigVersion(text, prepared), None
            self.file_name, self.revision = file_name or self.file_name, self.revision + 1

    def discard(self) -> None:
        self._replace_draft(self.draft, None)

    @property
    def prepared(self) -> Prepared | None:
        return self.current.prepared if self.current else None

    def describe(self, board: Callable[[], Board]) -> dict[str, Any]:
        with self._lock:
            current, draft = self.current, self.draft
        if not (current and current.prepared and current.summary):
            return {"settings": None}
        design = dict(current.summary)
        with suppress(CoandaError):  # there may be no board just now
            design["id"] = id_on(board().loop, current.prepared.parameters)
        return {
            "settings": current.settings,
            "design": design,
            "file_name": self.file_name,
            "draft": draft and {"settings": draft.settings, "design": draft.summary, "error": draft.error},
        }

    def text_with(self, settings: dict[str, Any] | None = None) -> str:
        """The rig file with these keys of [controller] changed. With None for them, as it was last checked."""
        if not (current := self.current):
            raise InputError("The panel has no rig file yet. Load one under Files.")
        if settings is None:
            return (self.draft or current).text
        if not set(settings) <= set(ControllerTable.model_fields):
            raise InputError(
                f"settings: must hold only keys of [controller]: {', '.join(ControllerTable.model_fields)}."
            )
        draft = RigDraft(current.text)
        for key, value in settings.items():
            if value != current.settings[key]:
                draft.edit("controller", key, _checked(key, value))
        return draft.text()

    def propose(self, settings: dict[str, Any]) -> dict[str, Any] | None:
        with self.designing.running(Job("design", "The design")) as job:
            job.note("Designing", None)
            self._replace_draft(self.draft, begun := RigVersion(self.text_with(settings)))
            try:
                prepared = prepare(parse_rig(begun.text, self.folder), progress=job.note)
                designed = replace(begun, prepared=for_a_board(prepared, job.note))
            except CoandaError as error:
                self._replace_draft(begun, replace(begun, error=str(error)))
                raise
            summary = designed.summary
            self._replace_draft(begun, designed)
            return summary

    def shown(self, shown_id: object) -> tuple[str, Prepared]:
        """The draft's text and design, if a page still shows that design."""
        draft = self.draft
        if not (draft and draft.prepared and draft.prepared.parameters_id == shown_id):
            raise InputError("That design is no longer the one shown. Press Check margins again.")
        return draft.text, draft.prepared

    def _replace_draft(self, old: RigVersion | None, new: RigVersion | None) -> None:
        """Unless a load has put an end to the old one meanwhile."""
        with self._lock:
            if self.draft is old:
                self.draft, self.revision = new, self.revision + 1


def _checked(key: str, value: Any) -> Any:
    """A value that TOML can hold. The rig file's own rules are checked once it is written."""
    if key == "reject" and isinstance(value, list) and all(isinstance(tone, dict) for tone in value):
        return [{name: _checked(name, each) for name, each in tone.items() if each is not None} for tone in value]
    if not isinstance(value, str | int | float | None):
        raise InputError(f"controller.{key}: must be a number.")
    return value
