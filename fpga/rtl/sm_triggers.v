// The matches of one packet, each with its route, waiting for the judge. Then the host's stimulus.

`default_nettype none
`include "registers.vh"

module sm_triggers #(
    parameter SITES = 128
) (
    input wire clk,
    input wire reset,
    input wire matched,
    input wire [10:0] new_unit,
    input wire [9:0] new_age,
    input wire [31:0] new_score,
    input wire [7:0] route_of_unit,  // a cycle after the unit

    input wire stimulate,
    input wire withdraw,
    input wire tick,
    input wire jump,
    input wire [31:0] jump_us,
    input wire [23:0] max_lateness_us,
    input wire packet_begins,
    input wire matching_ends,

    output wire valid,
    input wire take,
    output wire [10:0] unit,
    output wire [9:0] age,
    output wire [31:0] score,
    output wire [7:0] route,
    output wire stale,  // a stimulus that has waited too long for its packet
    output wire busy
);
    localparam BITS = $clog2(SITES);

    reg [60:0] queue[0:(1<<BITS)-1];  // a site gives at most one match
    reg [BITS:0] head, end_place;
    reg arriving, asked, chosen, offered;
    reg [52:0] arrival;
    reg [32:0] asked_for_us;

    wire has_match = head != end_place;
    wire [60:0] first = queue[head[BITS-1:0]];
    assign valid = has_match || offered;
    assign {route, age, score} = first[49:0];
    assign unit = has_match ? first[60:50] : `NO_UNIT;
    assign stale = !has_match && asked_for_us > max_lateness_us;
    assign busy = arriving || valid;

    always @(posedge clk) begin
        {arriving, arrival} <= {matched, new_unit, new_age, new_score};
        if (arriving) queue[end_place[BITS-1:0]] <= {arrival[52:42], route_of_unit, arrival[41:0]};
        end_place <= end_place + arriving;
        head <= head + (take && has_match);

        if (asked && !asked_for_us[32]) asked_for_us <= asked_for_us + (jump ? jump_us : tick);
        if (packet_begins) chosen <= asked;
        if (matching_ends && chosen) {offered, chosen} <= 2'b10;
        if (take && !has_match) {offered, asked} <= 0;
        if (stimulate) {asked, asked_for_us} <= {1'b1, 33'd0};
        if (withdraw || reset) {asked, chosen, offered} <= 0;
        if (reset) {head, end_place, arriving} <= 0;
    end
endmodule
