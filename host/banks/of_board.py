"""Loading for the jobs, which pass on what a load has to say."""

from coanda.contract.bank import parameters_id
from coanda.contract.parameters import Parameters
from coanda.contract.registers import Register

from ..board import Board
from .compatibility import adapted


def load_with_warnings(board: Board, parameters: Parameters) -> tuple[str, list[str]]:
    """The id that `Board.load` gives, and what this board's bitstream cannot do as the parameters ask."""
    given, warnings = board._load(parameters)
    return parameters_id(given), warnings


def adc_low_volts(board: Board) -> float:
    """The sensor's voltage at the ADC's lowest code, as the loaded parameters have it."""
    return board._description.adc_low_volts


def id_on(board: Board, parameters: Parameters) -> str:
    """The id that this board would show for them. It differs from their own if a load must change their ramp."""
    connection = board._connection
    return parameters_id(adapted(parameters, connection.features, connection.registers()[Register.CEILING]).parameters)
