"""Ports as pyserial lists and opens them on each system. The forms are taken from its source."""

from types import SimpleNamespace

import pytest
import serial

from coanda.host import UnavailableError
from coanda.host.link import ports
from virtual import FT231X, FT2232H


@pytest.mark.parametrize(
    ("channel_a", "channel_b"),
    [
        (("/dev/ttyUSB0", "ibA", "1-2:1.0"), ("/dev/ttyUSB1", "ibA", "1-2:1.1")),
        (("/dev/ttyUSB2", None, "1-2:1.0"), ("/dev/ttyUSB0", None, "1-2:1.1")),
        (("COM3", "IB7XA", None), ("COM4", "IB7XB", None)),
        (("COM12", "IB7XA", None), ("COM4", "IB7XB", None)),
        (("/dev/cu.usbserial-ibB0", "ibB", "20-1"), ("/dev/cu.usbserial-ibB1", "ibB", "20-1")),
    ],
)
def test_the_uart_is_an_ft2232hs_second_interface(plug_in, channel_a, channel_b):
    for device, *rest in (channel_b, channel_a):
        plug_in(device, FT2232H, *rest)
    assert ports.default_port() == channel_b[0]


def test_no_board_one_and_several(plug_in):
    with pytest.raises(UnavailableError, match="No board"):
        ports.default_port()
    plug_in("COM5", FT231X, "K00123A", None)
    assert ports.default_port() == "COM5"
    plug_in("COM6", FT2232H, "IB7XB", None)
    with pytest.raises(UnavailableError, match=r"Several.*COM5, COM6"):
        ports.default_port()


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        ("PermissionError(13, 'Zugriff verweigert', None, 5)", "COM4 is busy"),
        ("FileNotFoundError(2, 'The system cannot find the file specified.', None, 2)", "COM4 is absent"),
    ],
)
def test_windows_errors_are_recognised(monkeypatch, cause, words):
    def refuse(*_, **__):
        raise serial.SerialException(f"could not open port 'COM4': {cause}")

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    with pytest.raises(UnavailableError, match=words):
        ports.open_port("COM4")


def test_the_windows_buffer_holds_seconds_of_capture(monkeypatch):
    asked = {}
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: SimpleNamespace(set_buffer_size=asked.update))
    ports.open_port("COM4")
    assert asked["rx_size"] > 3 * 300_000
