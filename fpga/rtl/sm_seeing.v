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

    wire [63:0] seeing[0:WORDS-1], logged[0:WORDS-1];
    wire [WORDS-1:0] any_logged;
    reg [$clog2(64*WORDS)-1:0] site;
    reg [$clog2(WORDS < 2 ? 2 : WORDS)-1:0] word;
    reg [63-`SM_SITE_WINDOW_BITS:0] window;
    reg [8:0] window_events;
    reg blanked, spent, plan_is_new;
    wire same_window = timestamp[63:`SM_SITE_WINDOW_BITS] == window;
    wire [63:0] now = seeing[word], known = logged[word];
    wire hides_all = (spent || plan_is_new) && any_logged != 0, hides = (known & ~now) != 0;

    assign event_valid = busy && (hides_all || now != known);

    // Each bit has an enable of its own, since a variable index would be built as a wide shifter.
    wire taken = event_valid && event_ready;
    wire forget = reset || (sample && !hidden) || (taken && hides_all);
    genvar n, place;
    generate
        for (n = 0; n < WORDS; n = n + 1) begin : words
            reg [63:0] sees, told;
            assign {seeing[n], logged[n], any_logged[n]} = {sees, told, told != 0};
            for (place = 0; place < 64; place = place + 1) begin : sites
                always @(posedge clk)
                    if (sample) sees[place] <= 0;
                    else if (site_valid && site == 64 * n + place)
                        sees[place] <= !spent && !site_hidden;
            end
            always @(posedge clk)
                if (forget) told <= 0;
                else if (taken && word == n) told <= hides ? known & now : now;
        end
    endgenerate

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
        site <= site + site_valid;
        if (sites_end) busy <= blanked;
        if (taken) window_events <= window_events + 1;
        if (busy && !hides_all) plan_is_new <= 0;
        if (busy && !event_valid) begin
            if (word == WORDS - 1) busy <= 0;
            else word <= word + 1;
        end
        if (new_plan) plan_is_new <= 1;
        if (sample) begin
            {site, word} <= 0;
            blanked <= hidden;
            spent <= same_window && window_events >= `SM_SITE_WINDOW_EVENTS;
            if (hidden && !same_window)
                {window, window_events} <= {timestamp[63:`SM_SITE_WINDOW_BITS], 9'd0};
        end
        if (reset) {busy, blanked, plan_is_new, word, window, window_events} <= 0;
    end
endmodule
