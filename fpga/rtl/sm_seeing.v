// Events for the sites that see during a blank, as in csrc/core/blanks.c. They follow the matching.

`default_nettype none
`include "registers.vh"

module sm_seeing #(
    parameter SITES = 128
) (
    input wire clk,
    input wire reset,
    input wire [63:0] timestamp,
    input wire [7:0] tag,
    input wire new_plan,

    input wire sample,  // has been filtered
    input wire hidden,  // from some site
    input wire site_valid,  // for each site in turn
    input wire site_hidden,
    input wire sites_end,

    output reg busy,
    output wire event_valid,
    output reg [`EVENT_BITS-1:0] event_data,
    input wire event_ready
);
    localparam WORDS = (SITES + 63) / 64;

    reg [64*WORDS-1:0] seeing, logged;
    reg [$clog2(64*WORDS)-1:0] site;
    reg [$clog2(WORDS+1)-1:0] word;
    reg [63-`SM_SITE_WINDOW_BITS:0] window;
    reg [8:0] window_events;
    reg blanked, spent, plan_is_new;
    wire same_window = timestamp[63:`SM_SITE_WINDOW_BITS] == window;
    wire [63:0] now = seeing[64*word+:64], known = logged[64*word+:64];
    wire hides_all = (spent || plan_is_new) && logged != 0, hides = (known & ~now) != 0;

    assign event_valid = busy && (hides_all || now != known);

    always @* begin
        event_data = 0;
        event_data[`EVENT_TIMESTAMP] = timestamp;
        event_data[`EVENT_TAG] = tag;
        event_data[`EVENT_KIND] = hides_all || hides ? `SM_EVENT_HIDE : `SM_EVENT_UNHIDE;
        event_data[`EVENT_UNIT] = word;
        {event_data[`EVENT_SECOND], event_data[`EVENT_FIRST]} =
            hides_all ? 64'd0 : hides ? known & ~now : now & ~known;
    end

    always @(posedge clk) begin
        if (site_valid) seeing[site] <= !spent && !site_hidden;
        site <= site + site_valid;
        if (sites_end) busy <= blanked;
        if (event_valid && event_ready) begin
            window_events <= window_events + 1;
            if (hides_all) logged <= 0;
            else logged[64*word+:64] <= hides ? known & now : now;
        end
        if (busy && !hides_all) plan_is_new <= 0;
        if (busy && !event_valid) begin
            if (word == WORDS - 1) busy <= 0;
            else word <= word + 1;
        end
        if (new_plan) plan_is_new <= 1;
        if (sample) begin
            seeing <= 0;
            {site, word} <= 0;
            blanked <= hidden;
            spent <= same_window && window_events >= `SM_SITE_WINDOW_EVENTS;
            if (!hidden) logged <= 0;
            else if (!same_window)
                {window, window_events} <= {timestamp[63:`SM_SITE_WINDOW_BITS], 9'd0};
        end
        if (reset) logged <= 0;
        if (reset) {busy, blanked, plan_is_new, word, window, window_events} <= 0;
    end
endmodule
