"""The iCEBreaker, with the ADC on the top row of PMOD1A and the DAC on that of PMOD1B."""

from amaranth_boards.icebreaker import ICEBreakerPlatform

from . import BoardKind

BOARD = BoardKind(
    title="iCEBreaker",
    platform=ICEBreakerPlatform,
    family="ice40",
    adc_connector=("pmod", 0),
    adc_pins=("1", "2", "3", "4"),
    dac_connector=("pmod", 1),
    dac_pins=("1", "2", "3", "4"),
    hold_pin=(("pmod", 0), "7"),
    trigger_pin=(("pmod", 0), "8"),
    sync_pin=(("pmod", 0), "9"),
    enable_pin=(("pmod", 1), "7"),
    pin_attributes={"IO_STANDARD": "SB_LVCMOS"},
    pull_up={"PULLUP": 1},
    button=("button", 0),
    green=("led_g", 0),
    red=("led_r", 0),
    flashers=(("openFPGALoader", "--board", "ice40_generic"), ("iceprog",)),
)
