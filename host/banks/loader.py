"""Loading parameters: whole, or not at all."""

from coanda.contract.bank import bank_image
from coanda.contract.errors import InputError, UnavailableError
from coanda.contract.parameters import Hardware, Parameters
from coanda.contract.ramp import control_peak
from coanda.contract.registers import BANK_WINDOW, Command, Feature, Register, State

from ..link.connection import Connection
from ..link.registry import Shared
from .compatibility import Adapted, adapted, load_warnings
from .take_over import check_take_over, remember

_FRAME_WORDS = 24  # short frames get through a noisy link more often
_REBUILD = "Change the rig file to match, or build and flash the board for it."
_WITH_THIS_RIG = "Build and flash the board with this rig file."


def check_hardware(wanted: Hardware, built: Hardware) -> None:
    for what, theirs, ours in (
        ("sample rate", f"{wanted.sample_rate_hz!r} Hz", f"{built.sample_rate_hz!r} Hz"),
        ("drive rate", f"{wanted.drive_rate_hz!r} Hz", f"{built.drive_rate_hz!r} Hz"),
        ("converter as ADC", wanted.adc, built.adc),
        ("converter as DAC", wanted.dac, built.dac),
        ("ADC span", f"{wanted.adc_span_volts!r} V", f"{built.adc_span_volts!r} V"),
        ("DAC span", f"{wanted.dac_span_volts!r} V", f"{built.dac_span_volts!r} V"),
        ("drive", *("centred on mid-scale" if side.centred else "starting at 0 V" for side in (wanted, built))),
    ):
        if theirs != ours:
            raise InputError(
                f"is for another {what}: {theirs}, where the board has {ours}. ".replace(".0 ", " ") + _REBUILD
            )


def _check_capacity(parameters: Parameters, registers: dict[Register, int]) -> None:
    lsb, ceiling = parameters.hardware.dac_lsb_volts, registers[Register.CEILING]
    if (peak := control_peak(parameters)) > ceiling + 1:
        raise InputError(
            f"has a limit of {peak * lsb:.4g} V, above the board's amplitude ceiling of {ceiling * lsb:.4g} V. "
            f"{_REBUILD}"
        )
    terms = max(len(parameters.step), len(parameters.hold))
    if terms > registers[Register.MAX_TERMS]:
        raise InputError(
            f"does not fit the sample period: it has {terms} terms, and the board has time for "
            f"{registers[Register.MAX_TERMS]}. Build for a lower sample rate or a faster board, or load a smaller "
            "controller."
        )


def load_parameters(shared: Shared, parameters: Parameters) -> Adapted:
    """Returns what the board was given, once it has swapped to that."""
    connection = shared.connection
    with shared.loading:
        if parameters.gain_table:
            connection.require(Feature.SCHEDULE, "a scheduled controller", _WITH_THIS_RIG)
        if parameters.analogue:
            connection.require(Feature.ANALOGUE_REFERENCE, "an analogue reference", _WITH_THIS_RIG)
        check_hardware(parameters.hardware, shared.description.hardware)
        _check_capacity(parameters, registers := _after_swap(connection))
        warnings = load_warnings(parameters, registers[Register.BLOCK_BITS])
        parameters, ramp_warnings = adapted(parameters, connection.features, registers[Register.CEILING])
        warnings += ramp_warnings + check_take_over(parameters, shared, registers)
        remember(parameters, connection.features)
        _write_bank(connection, bank_image(parameters))
        shared.note_load(parameters)
    return Adapted(parameters, warnings)


def _write_bank(connection: Connection, image: list[int]) -> None:
    connection.command(Command.ACKNOWLEDGE_RESTART)
    for start in range(0, len(image), _FRAME_WORDS):
        connection.write(BANK_WINDOW + start, image[start : start + _FRAME_WORDS])
    try:
        connection.command(Command.COMMIT)
        state = _after_swap(connection)[Register.STATE]
    except UnavailableError as error:
        raise UnavailableError(
            f"{error} The load may have taken effect: `coanda status` shows which is running."
        ) from None
    if state & State.RESTARTED:
        raise UnavailableError(
            "The board restarted during the load. It is stopped, with its built-in controller. Load again."
        )
    if state & State.LOAD_REJECTED:
        raise UnavailableError("The board refused the load as damaged, and keeps its old controller. Load again.")


def _after_swap(connection: Connection) -> dict[Register, int]:
    return connection.wait_until(lambda registers: not registers[Register.STATE] & State.SWAP_PENDING, 4)
