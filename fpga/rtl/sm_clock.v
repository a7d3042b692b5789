// The guard's time. In a replay it moves by the steps that come with the packets: a microsecond a
// cycle while a line is counting, and otherwise in one jump.

`default_nettype none

module sm_clock (
    input wire clk,
    input wire reset,
    input wire microsecond,
    input wire replay,
    input wire wants_step,
    input wire [31:0] step_us,
    input wire quiet,  // all that was due at this time is done
    input wire timing,

    output wire tick,
    output wire jump,
    output reg [31:0] left_us,
    output wire stepped,
    output reg [39:0] now_us
);
    reg stepping;
    wire moves = stepping && quiet && left_us != 0;

    assign tick = replay ? moves && timing : microsecond;
    assign jump = moves && !timing;
    assign stepped = stepping && quiet && left_us == 0;

    always @(posedge clk) begin
        now_us <= now_us + (jump ? left_us : tick);
        if (moves) left_us <= jump ? 0 : left_us - 1;
        if (wants_step && !stepping) {stepping, left_us} <= {1'b1, step_us};
        if (stepped) stepping <= 0;
        if (reset) {stepping, now_us} <= 0;
    end
endmodule
