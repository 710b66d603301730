// Models of the ECP5 cells that Yosys ships only as empty boxes. They cover the modes that Yosys
// infers for coanda: unregistered outputs, one clock, and no reads during a write to the same word.

`define BITS9(p, a, b, c, d, e, f, g, h, i) p``a, p``b, p``c, p``d, p``e, p``f, p``g, p``h, p``i
`define BITS14(p) p``13, p``12, p``11, p``10, p``9, `BITS9(p, 8, 7, 6, 5, 4, 3, 2, 1, 0)
`define BITS18(p) p``17, p``16, p``15, p``14, `BITS14(p)
`define BITS36(p) `BITS9(p, 35, 34, 33, 32, 31, 30, 29, 28, 27), `BITS9(p, 26, 25, 24, 23, 22, 21, 20, 19, 18), `BITS18(p)
`define ROWS(r) INITVAL_``r``F, INITVAL_``r``E, INITVAL_``r``D, INITVAL_``r``C, INITVAL_``r``B, INITVAL_``r``A, \
    INITVAL_``r``9, INITVAL_``r``8, INITVAL_``r``7, INITVAL_``r``6, INITVAL_``r``5, INITVAL_``r``4, \
    INITVAL_``r``3, INITVAL_``r``2, INITVAL_``r``1, INITVAL_``r``0
`define EMPTY_ROWS(r) parameter [319:0] INITVAL_``r``F = 0, INITVAL_``r``E = 0, INITVAL_``r``D = 0, \
    INITVAL_``r``C = 0, INITVAL_``r``B = 0, INITVAL_``r``A = 0, INITVAL_``r``9 = 0, INITVAL_``r``8 = 0, \
    INITVAL_``r``7 = 0, INITVAL_``r``6 = 0, INITVAL_``r``5 = 0, INITVAL_``r``4 = 0, INITVAL_``r``3 = 0, \
    INITVAL_``r``2 = 0, INITVAL_``r``1 = 0, INITVAL_``r``0 = 0;

// The global reset at power-on. Every register already starts from its initial value.
module SGSR (input GSR, CLK);
endmodule

module MULT18X18D (input `BITS18(A), `BITS18(B), `BITS18(C), SIGNEDA, SIGNEDB, SOURCEA, SOURCEB, output `BITS36(P));
    wire signed [18:0] a = {SIGNEDA & A17, `BITS18(A)}, b = {SIGNEDB & B17, `BITS18(B)};
    wire signed [35:0] product = a * b;
    assign {`BITS36(P)} = product;
endmodule

module DP16KD (
    input `BITS18(DIA), `BITS14(ADA), CEA, OCEA, CLKA, WEA, RSTA, CSA2, CSA1, CSA0,
    input `BITS18(DIB), `BITS14(ADB), CEB, OCEB, CLKB, WEB, RSTB, CSB2, CSB1, CSB0,
    output `BITS18(DOA), `BITS18(DOB)
);
    parameter DATA_WIDTH_A = 18, DATA_WIDTH_B = 18;
    parameter REGMODE_A = "", REGMODE_B = "", WRITEMODE_A = "", WRITEMODE_B = "", CSDECODE_A = "", CSDECODE_B = "";
    parameter RESETMODE = "", ASYNC_RESET_RELEASE = "", CLKAMUX = "", CLKBMUX = "", GSR = "";
    `EMPTY_ROWS(0) `EMPTY_ROWS(1) `EMPTY_ROWS(2) `EMPTY_ROWS(3)

    // The memory is 2048 lanes of 9 bits. Each pair of lanes takes 20 bits of the initial values.
    reg [8:0] lanes [0:2047];
    reg [20479:0] contents = {`ROWS(3), `ROWS(2), `ROWS(1), `ROWS(0)};
    integer n;
    initial for (n = 0; n < 2048; n = n + 1) lanes[n] = contents[n / 2 * 20 + n % 2 * 9 +: 9];

    // A port of under 9 bits sees part of one lane, and never its ninth bit.
    localparam LANES_A = (DATA_WIDTH_A + 8) / 9, LANES_B = (DATA_WIDTH_B + 8) / 9;
    localparam BITS_A = DATA_WIDTH_A / LANES_A, BITS_B = DATA_WIDTH_B / LANES_B;
    wire [13:0] address_a = {`BITS14(ADA)}, address_b = {`BITS14(ADB)};
    wire [10:0] first_a = address_a[13:3] / LANES_A * LANES_A, first_b = address_b[13:3] / LANES_B * LANES_B;
    wire [3:0] bit_a = address_a[2:0] / BITS_A * BITS_A, bit_b = address_b[2:0] / BITS_B * BITS_B;
    wire [35:0] written = {`BITS18(DIB), `BITS18(DIA)};
    reg [35:0] read_a = 0, read_b = 0;
    assign {`BITS18(DOA)} = LANES_B == 4 ? read_b[17:0] : read_a[17:0];
    assign {`BITS18(DOB)} = LANES_B == 4 ? read_b[35:18] : read_b[17:0];

    // In wide modes the low address bits are the lanes' write enables.
    always @(posedge CLKA) if (CEA) for (int lane = 0; lane < LANES_A; lane++) begin
        if (WEA && (LANES_A == 1 || address_a[lane])) lanes[first_a + lane][bit_a +: BITS_A] <= written[9 * lane +: BITS_A];
        read_a[9 * lane +: BITS_A] <= RSTA ? 0 : lanes[first_a + lane][bit_a +: BITS_A];
    end
    always @(posedge CLKB) if (CEB) for (int lane = 0; lane < LANES_B; lane++) begin
        if (WEB && (LANES_B == 1 || address_b[lane])) lanes[first_b + lane][bit_b +: BITS_B] <= written[18 + 9 * lane +: BITS_B];
        read_b[9 * lane +: BITS_B] <= RSTB ? 0 : lanes[first_b + lane][bit_b +: BITS_B];
    end
endmodule
