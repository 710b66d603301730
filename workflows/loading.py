"""Loading either kind of file into a board."""

from typing import TYPE_CHECKING

from coanda.contract.parameter_file import parse_parameters
from coanda.host import Board
from coanda.host.loading import check_hardware

if TYPE_CHECKING:
    from .pipeline import Prepared


def load_text(board: Board, text: str, name: str) -> tuple[str, "Prepared | None"]:
    """Returns the parameters' id, and for a rig file its design."""
    if name.lower().endswith(".json") or text.lstrip().startswith("{"):
        return board.load(parse_parameters(text, name), name=name), None

    from coanda.design.rig_file import parse_rig

    rig = parse_rig(text)
    check_hardware(rig.hardware, board.hardware)  # before the seconds that designing takes

    from .pipeline import prepare

    prepared = prepare(rig)
    return board.load(prepared.parameters, name=name), prepared
