"""Loading either kind of file into a board."""

from coanda.contract.parameter_file import parse_parameters
from coanda.host import Board
from coanda.host.loading import check_hardware


def holds_parameters(text: str, name: str) -> bool:
    return name.lower().endswith(".json") or text.lstrip().startswith("{")


def load_text(board: Board, text: str, name: str) -> tuple[str, list[str]]:
    """Returns the parameters' id, and the design's warnings."""
    if holds_parameters(text, name):
        return board._load(parse_parameters(text, name)), []

    from coanda.design.rig_file import parse_rig

    rig = parse_rig(text)
    check_hardware(rig.hardware, board._description.hardware)  # before the seconds that designing takes

    from .pipeline import prepare

    prepared = prepare(rig)
    return board._load(prepared.parameters), prepared.warnings
