"""Loading for the jobs, which pass on what a load has to say."""

from coanda.contract.bank import parameters_id
from coanda.contract.parameters import Parameters

from ..board import Board
from .loader import as_loaded


def load_with_warnings(board: Board, parameters: Parameters) -> tuple[str, list[str]]:
    """The id that `Board.load` gives, and what this board's bitstream cannot do as the parameters ask."""
    return id_on(board, parameters), board._load(parameters)


def adc_low_volts(board: Board) -> float:
    """The sensor's voltage at the ADC's lowest code, as the loaded parameters have it."""
    return board._description.adc_low_volts


def id_on(board: Board, parameters: Parameters) -> str:
    """The id that this board would show for them. It differs from their own if the board cannot read their meter."""
    return parameters_id(as_loaded(parameters, board._connection.features))


def require_todays_gateware(board: Board) -> None:
    board._any_connection.require_todays_protocol()
