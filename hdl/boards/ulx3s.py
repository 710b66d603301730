"""The ULX3S in its four sizes. The converters use header pins that the ESP32 does not share."""

from amaranth_boards import ulx3s

from . import BoardKind

BOARD = BoardKind(
    title="ULX3S",
    platform=ulx3s.ULX3S_12F_Platform,
    family="ecp5",
    adc_connector=("gpio", 0),
    adc_pins=("3+", "2+", "1+", "0+"),
    dac_connector=("gpio", 0),
    dac_pins=("24+", "23+", "22+", "21+"),
    hold_pin=(("gpio", 0), "6+"),
    trigger_pin=(("gpio", 0), "5+"),
    sync_pin=(("gpio", 0), "4+"),
    enable_pin=(("gpio", 0), "25+"),
    pin_attributes={"IO_TYPE": "LVCMOS33"},
    pull_up={"PULLMODE": "UP"},
    button=("button_fire", 0),
    green=("led", 2),
    red=("led", 0),
    flashers=(("openFPGALoader", "--board", "ulx3s", "--write-flash"), ("fujprog", "-j", "flash")),
    devices={size: getattr(ulx3s, f"ULX3S_{size}_Platform") for size in ("12F", "25F", "45F", "85F")},
    # With its GPIO0 low, the ESP32's firmware replaces the bitstream. That pin is L2, and F1 from board v3.1.6.
    # The other of the two is the ESP32's enable on older boards, and its GPIO22 on newer ones.
    pins_held_high=("L2", "F1"),
    usb_product_id=0x6015,
    # openFPGALoader needs Zadig's driver there, which takes this chip's only COM port away.
    windows_flasher="fujprog",
)
