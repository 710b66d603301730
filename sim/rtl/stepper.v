// Runs the core for one sample each time the request's `go` bit changes, so that a bench wakes once
// a sample and not once a clock. Request and response are lists of 32-bit words: see stepper.py.
module stepper #(parameter DRIVES = 1) (
    input clk,
    input [32*16-1:0] request,
    output [32*(6+DRIVES)-1:0] response,
    output reg done = 0
);
    localparam PATIENCE = 4096;  // clocks without a drive, after which the core has hung

    wire [31:0] word [0:15];
    reg [31:0] drives [0:DRIVES-1];
    genvar n;
    for (n = 0; n < 16; n = n + 1) assign word[n] = request[32*n +: 32];
    for (n = 0; n < DRIVES; n = n + 1) assign response[32*(6+n) +: 32] = drives[n];

    reg working = 0, sample = 0, load_write = 0;
    reg was_busy = 0;  // a flag that the last row raises shows a clock after `busy` falls
    reg [2:0] strobe = 0;
    reg [31:0] clocks = 0, waited = 0, latency = 0, busy_clocks = 0, count = 0;
    wire drive_valid, busy, following;
    wire signed [16:0] drive;
    wire signed [21:0] control;
    wire [1:0] rail;
    wire [6:0] flags;

    // Inputs that the core promises to read with `sample` are spoilt in every other clock.
    wire [31:0] spoil = sample ? 0 : ~0;
    coanda_core core (
        .clk(clk), .rst(1'b0), .sample(sample),
        .adc_code(word[0] ^ spoil), .tare(word[1] ^ spoil), .reference(word[2] ^ spoil),
        .excitation(word[3] ^ spoil), .run(word[4] ^ spoil), .ramp(word[5] ^ spoil),
        .open_loop(word[6] ^ spoil), .bypass_table(word[7] ^ spoil), .sweep_step(word[8]),
        .clear_flags(word[9] ^ spoil), .swap(word[10] ^ spoil), .drive_strobe(strobe[1]),
        .load_write(load_write), .load_address(word[13]), .load_data(word[14]),
`ifdef WITH_METER
        .second_code(word[11] ^ spoil), .following(following),
`endif
        .drive_valid(drive_valid), .drive(drive), .control(control), .rail(rail), .busy(busy), .flags(flags),
        .control_valid(), .silent(), .active_bank()
    );
`ifndef WITH_METER
    assign following = 0;
`endif
    assign response[32*6-1:0] =
        {count, busy_clocks, latency, 25'b0, flags, 29'b0, following, rail, {10{control[21]}}, control};
    wire idle = !busy && !was_busy && waited > 1;

    always @(posedge clk) begin
        {sample, load_write} <= 0;
        strobe <= {strobe[1:0], drive_valid && count + 1 < DRIVES};
        was_busy <= busy;
        clocks <= clocks + 1;
        waited <= waited + 1;
        if (drive_valid) begin
            if (count == 0) latency <= clocks;
            drives[count] <= {{15{drive[16]}}, drive};
            count <= count + 1;
            waited <= 0;
        end
        if (busy) busy_clocks <= clocks + 1;
        if (!working && word[15][0] != done) begin
            {working, sample, load_write} <= {1'b1, !word[12][0], word[12][0]};
            {clocks, waited, count} <= 0;
        end else if (working && (load_write || waited == PATIENCE || count >= DRIVES && idle)) begin
            working <= 0;
            done <= !done;
        end
    end
endmodule
