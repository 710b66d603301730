"""Loading parameters: whole, or not at all."""

from dataclasses import replace

from coanda.contract.bank import Extras, bank_image, describe, parameters_id
from coanda.contract.errors import Cure, InputError, UnavailableError
from coanda.contract.frames import MAX_WORDS
from coanda.contract.parameters import Hardware, Parameters
from coanda.contract.ramp import control_peak
from coanda.contract.registers import BANK_WINDOW, Command, Feature, PeriodCommand, Register, State, flag_names

from .link.connection import Connection
from .loop import Loop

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


def _check_features(parameters: Parameters, features: Feature) -> None:
    for used, feature, use in (
        (parameters.gain_table, Feature.SCHEDULE, "a scheduled controller"),
        (parameters.analogue, Feature.ANALOGUE_REFERENCE, "an analogue reference"),
    ):
        if used and feature not in features:
            raise UnavailableError(
                f"The board's bitstream lacks the feature `{flag_names(feature)[0]}`, which {use} needs. Nothing has "
                f"changed. {_WITH_THIS_RIG}"
            )


def _check_take_over(parameters: Parameters, loop: Loop) -> None:
    """Raise for the two changes that a drive which is on cannot make without a step."""
    if bool(parameters.carrier_hz) != bool(loop.description.carrier_hz):
        change = "adds a carrier" if parameters.carrier_hz else "takes the carrier away"
        raise InputError(
            f"{change} (actuator.carrier_hz), which would step the drive. The loop is left running.", Cure.STOP
        )
    if bool(parameters.analogue) != (Extras.ANALOGUE_REFERENCE in loop.description.extras):
        raise InputError(
            "changes reference.source, which would step the reference. The loop is left running.", Cure.STOP
        )


def as_loaded(parameters: Parameters, features: Feature) -> Parameters:
    """A board with no second channel is given the parameters without their meter."""
    return parameters if Feature.SECOND_CHANNEL in features else replace(parameters, second=None)


def id_on(loop: Loop, parameters: Parameters) -> str:
    """The id that the board would show for these parameters. It is not their own if it cannot read their meter."""
    return parameters_id(as_loaded(parameters, loop.connection.features))


def load_warnings(parameters: Parameters, features: Feature, block_bits: int) -> list[str]:
    """What a board that was built for another rig file cannot do as the parameters ask."""
    found = []
    if parameters.block_bits > block_bits + 1:  # a design asks for twice what its plant needs
        block_ms = (1 << block_bits) * 1e3 / parameters.hardware.sample_rate_hz
        found.append(
            f"This bitstream takes a sensor for stuck after {block_ms:.3g} ms, which is short for so slow a plant. It "
            "may stop a good loop with `sensor_stuck`."
        )
    if parameters.second and Feature.SECOND_CHANNEL not in features:
        found.append("This bitstream lacks the feature `second_channel`, so it does not read the meter.")
    return [f"{warning} {_WITH_THIS_RIG}" for warning in found]


def load_parameters(loop: Loop, parameters: Parameters) -> list[str]:
    """Returns its warnings, once the board has swapped to these parameters."""
    connection = loop.connection
    with loop.loading:
        parameters.require_safe()
        _check_features(parameters, connection.features)
        check_hardware(parameters.hardware, loop.description.hardware)
        _check_capacity(parameters, registers := _after_swap(connection))
        if not registers[Register.STATE] & State.SILENT:
            _check_take_over(parameters, loop)
        warnings = load_warnings(parameters, connection.features, registers[Register.BLOCK_BITS])
        parameters = as_loaded(parameters, connection.features)
        if parameters_id(parameters) != loop.parameters_id:
            warnings += _drop_any_correction(loop)
        _write_bank(connection, bank_image(parameters))
        loop.description, loop.parameters_id = describe(parameters), parameters_id(parameters)
    return warnings + loop.remember(parameters_id=loop.parameters_id)


def _drop_any_correction(loop: Loop) -> list[str]:
    """End a learnt correction before a load, since it is right only for the controller that it was learnt with."""
    connection = loop.connection
    if loop.correcting:
        raise InputError("cannot be loaded while this program learns a period, or plays a learnt one. End that first.")
    if not connection.registers()[Register.STATE] & State.LEARNT:
        return []
    connection.set({Register.PERIOD_COMMAND: PeriodCommand.PLAIN})
    connection.wait(2)
    return ["The period plays on as the plain demand, since its correction was learnt for the last controller."]


def _frames_of(image: list[int], words: int) -> list[tuple[int, list[int]]]:
    return [(BANK_WINDOW + start, image[start : start + words]) for start in range(0, len(image), words)]


def _write_bank(connection: Connection, image: list[int]) -> None:
    connection.command(Command.ACKNOWLEDGE_RESTART)
    if not connection.write_at_once(_frames_of(image, MAX_WORDS)):
        for frame in _frames_of(image, _FRAME_WORDS):  # the first word begins the load afresh
            connection.write(*frame)
    try:
        connection.command(Command.COMMIT)
        state = _after_swap(connection)[Register.STATE]
    except UnavailableError as error:
        raise UnavailableError(f"{error} The load may have taken effect.", Cure.CHECK_CONTROLLER) from None
    if state & State.RESTARTED:
        raise UnavailableError("The board restarted during the load, and is stopped. Load again.")
    if state & State.LOAD_REJECTED:
        raise UnavailableError("The board refused the load as damaged, and keeps its old controller. Load again.")


def _after_swap(connection: Connection) -> dict[Register, int]:
    return connection.wait_until(lambda registers: not registers[Register.STATE] & State.SWAP_PENDING, 4)
