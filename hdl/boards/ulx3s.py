"""The ULX3S with the ECP5 12F. The converters use header pins that the ESP32 does not share."""

from amaranth_boards.ulx3s import ULX3S_12F_Platform

from . import Board

BOARD = Board(
    title="ULX3S",
    platform=ULX3S_12F_Platform,
    family="ecp5",
    adc_connector=("gpio", 0),
    adc_pins=("3+", "2+", "1+", "0+"),
    dac_connector=("gpio", 0),
    dac_pins=("24+", "23+", "22+", "21+"),
    hold_pin=(("gpio", 0), "6+"),
    pin_attributes={"IO_TYPE": "LVCMOS33"},
    pull_up={"PULLMODE": "UP"},
    button=("button_fire", 0),
    green=("led", 2),
    red=("led", 0),
    flashers=(("openFPGALoader", "--board", "ulx3s", "--write-flash"),),
)
