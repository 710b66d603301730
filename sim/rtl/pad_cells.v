// Models of the pads, in the place of Yosys's, which test for high impedance in a way that Verilator refuses.
// They cover the modes that coanda uses: a plain input, and a plain output. An output that is not enabled floats low.

module SB_IO (inout PACKAGE_PIN, input CLOCK_ENABLE, OUTPUT_ENABLE, D_OUT_0, output D_IN_0);
    parameter PIN_TYPE = 0, PULLUP = 0, IO_STANDARD = "";
    if (PIN_TYPE == 6'b1010_01) assign PACKAGE_PIN = OUTPUT_ENABLE & D_OUT_0;
    else if (PIN_TYPE == 6'b0000_01) assign D_IN_0 = PACKAGE_PIN;
    else $fatal(1, "SB_IO: this PIN_TYPE is not modelled");
endmodule

module SB_GB_IO (inout PACKAGE_PIN, input CLOCK_ENABLE, output GLOBAL_BUFFER_OUTPUT);
    parameter PIN_TYPE = 0, IO_STANDARD = "";
    assign GLOBAL_BUFFER_OUTPUT = PACKAGE_PIN;
endmodule

module TRELLIS_IO (inout B, input I, T, output O);
    parameter DIR = "";
    if (DIR == "OUTPUT") assign B = ~T & I;
    else assign O = B;
endmodule
