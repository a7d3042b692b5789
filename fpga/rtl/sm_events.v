// The queue of events for the host. When it is full, a live core drops and counts; a replay waits.

`default_nettype none
`include "registers.vh"

module sm_events #(
    parameter DEPTH = 512
) (
    input wire clk,
    input wire reset,
    input wire lossless,
    input wire valid,
    input wire [`EVENT_BITS-1:0] data,
    output wire ready,

    output wire [$clog2(DEPTH):0] waiting,
    output wire [31:0] word,
    input wire pop_word,  // at most every third cycle
    output reg [31:0] lost,
    output reg [31:0] match_count,
    output reg [31:0] pulse_count,
    output reg [31:0] refusal_count
);
    localparam BITS = $clog2(DEPTH), WORDS = `EVENT_BITS / 32;

    reg [BITS:0] head, end_place;
    reg [2:0] place;
    wire [`EVENT_BITS-1:0] oldest;
    wire full = waiting[BITS], taken = valid && ready;

    assign waiting = end_place - head;
    assign ready = !(lossless && full);
    assign word = oldest[32*place+:32];

    sm_ram #(`EVENT_BITS, DEPTH) ram (
        .clk, .write(valid && !full), .write_address(end_place[BITS-1:0]), .write_data(data),
        .read(waiting != 0), .read_address(head[BITS-1:0]), .read_data(oldest));

    always @(posedge clk) begin
        if (taken) begin
            end_place <= end_place + !full;
            lost <= lost + full;
            match_count <= match_count + (data[`EVENT_KIND] == `SM_EVENT_MATCH);
            pulse_count <= pulse_count + (data[`EVENT_KIND] == `SM_EVENT_PULSE);
            refusal_count <= refusal_count + (data[`EVENT_KIND] == `SM_EVENT_REFUSAL);
        end
        if (pop_word && waiting != 0) begin
            place <= place == WORDS - 1 ? 0 : place + 1;
            head <= head + (place == WORDS - 1);
        end
        if (reset) {head, end_place, place, lost, match_count, pulse_count, refusal_count} <= 0;
    end
endmodule
