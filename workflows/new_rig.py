"""The copy of a rig file that `fit` and `identify` write, with a new plant or a new case."""

from contextlib import suppress
from pathlib import Path

from coanda.contract.errors import CoandaError, blaming
from coanda.contract.files import read_text, write_atomically
from coanda.contract.origin import Origin, write_origin
from coanda.design.lti.frequency_response import FrequencyResponse
from coanda.design.rig.reader import parse_rig
from coanda.design.rig.writer import RigDraft

from .arguments import new_rig_path
from .controller.preparation import prepare


def draft_of(rig: Path, out: Path, case: str | None) -> tuple[RigDraft, Path]:
    """The draft, and where it is to go. With a case, the draft may replace the rig file itself."""
    with blaming(rig):
        draft = RigDraft(read_text(rig), case)
        draft.move(rig.parent, out)
    return draft, new_rig_path(rig, out, may_update=case is not None)


def write_fitted_rig(
    path: Path, text: str, case: str | None, measurement: FrequencyResponse, origin: Origin | None
) -> list[str]:
    """What `design` will say of the new rig file. Its measured response is written beside it."""
    (name, points), warnings = measurement.file(), [] if case is None else _on_lost_cases(path, text)
    write_atomically(path.with_name(name), points, keep=True)
    if origin:
        write_origin(path.with_name(name), origin)
    write_atomically(path, text, keep=True)
    try:
        return warnings + prepare(parse_rig(text, path.parent)).warnings
    except CoandaError as error:
        return [*warnings, f"The controller's settings do not suit the new plant yet. {error}"]


def crossover_hz(path: Path, text: str, measurement: FrequencyResponse) -> float | None:
    """The last place where the loop's gain would be 1, or None with no design. It leaves no file behind."""
    name, points = measurement.file()
    is_new = not (file := path.with_name(name)).exists()
    write_atomically(file, points)
    try:
        return max(prepare(parse_rig(text, path.parent)).design.margins.crossovers_hz, default=None)
    except CoandaError:
        return None
    finally:
        if is_new:
            file.unlink()


def _on_lost_cases(path: Path, text: str) -> list[str]:
    """A warning if the new file lacks cases that the old one had, as when two are each added to the same original."""
    lost, kept = [], RigDraft(text).case_names
    with suppress(CoandaError):
        lost = [name for name in RigDraft(read_text(path)).case_names if name not in kept]
    if not lost:
        return []
    return [
        f"{path} is written anew, and no longer has {', '.join(map(repr, lost))}. To collect several cases, give "
        f"{path} itself as the rig file for each one after the first."
    ]
