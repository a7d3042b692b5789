// How late a packet from the MAC is, so that a burst after a stall upstream gives no pulses.
// The two clocks' offset follows a more punctual packet at once, and otherwise creeps after them.

`default_nettype none

module sm_lateness (
    input wire clk,
    input wire reset,
    input wire [31:0] now_us,
    input wire [31:0] timestamp,
    input wire parsing,
    input wire commit,
    input wire anew,  // the amplifier's clock has jumped
    output wire [31:0] lateness_us
);
    reg [31:0] skew_us, offset_us, behind_us;
    reg [5:0] packets;  // a microsecond in 64 of them is 250 ppm or more, well over any drift
    wire sets_pace = anew || behind_us[31];
    assign lateness_us = sets_pace ? 0 : behind_us;

    always @(posedge clk) begin
        if (parsing) {skew_us, behind_us} <= {now_us - timestamp, skew_us - offset_us};
        if (commit) begin
            offset_us <= sets_pace ? skew_us : offset_us + (packets == 0);
            packets <= packets + 1;
        end
        if (reset) {offset_us, packets} <= 0;
    end
endmodule
