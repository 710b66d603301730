// The top level with its reset tied off, as on a real board. Were reset an input, Verilator would
// evaluate all the logic that depends on it three times a clock.
module virtual_board (
    input clk, rx, button, hold_n, trigger, adc_data, adc_second,
    output tx, sync, green, red,
    output [1:0] adc_pins,  // SCLK, chip select
    output [2:0] dac_pins   // data, SCLK, chip select
);
    coanda_system system (
        .clk(clk), .rst(1'b0), .rx(rx), .tx(tx), .button(button), .green(green), .red(red),
        .hold_n(hold_n), .trigger(trigger), .sync(sync),
`ifdef WITH_SECOND_CHANNEL
        .adc_second(adc_second),
`endif
        .adc__data(adc_data), .adc__cs_n(adc_pins[0]), .adc__sclk(adc_pins[1]),
        .dac__cs_n(dac_pins[0]), .dac__sclk(dac_pins[1]), .dac__data(dac_pins[2])
    );
endmodule
