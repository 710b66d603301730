"""The ADC's second channel, as a host sees it."""

from typing import Any

from coanda.contract.bank import Description, Extras
from coanda.contract.converters import ADCS
from coanda.contract.errors import InputError
from coanda.contract.formats import CODES
from coanda.contract.registers import Feature, Register, SecondFault, flag_names
from coanda.contract.second_channel import METER, SecondChannel

from .link.connection import Connection


def scale_of(description: Description) -> SecondChannel:
    """Volts at the ADC's pin, unless the loaded parameters say what the channel is."""
    return description.second or SecondChannel(METER, "V", 0.0, ADCS[description.hardware.adc].span_volts / CODES)


def second_status(connection: Connection, description: Description) -> tuple[dict[str, Any], list[str]]:
    """The fields of a Status that are about it, and its faults."""
    if Feature.SECOND_CHANNEL not in connection.features:
        return {}, []
    registers, scale = connection.registers(beside=Register.SECOND_CODE), scale_of(description)
    following = "following" if registers[Register.FOLLOWING] else "fallback"
    fields = {
        "second_channel": scale.reading(registers[Register.SECOND_CODE]),
        "second_channel_unit": scale.unit,
        "schedule": following if Extras.GAIN_TABLE in description.extras else None,
        "reference_source": "analogue" if Extras.ANALOGUE_REFERENCE in description.extras else "host",
    }
    return fields, flag_names(SecondFault(registers[Register.SECOND_FAULTS]))


def require_hosts_reference(description: Description) -> None:
    if Extras.ANALOGUE_REFERENCE in description.extras:
        raise InputError(
            "The reference comes from the second channel, so the host cannot set it. To set it from here, stop the "
            'loop, and load a rig file without source = "analogue".'
        )
