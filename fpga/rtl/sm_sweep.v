// Run each job's rows through the lanes, and keep the winner. A site is two nested loops:
// early is rows x 1, an envelope is units x wires, and a FIR is wires x rows of coefficients.

`default_nettype none
`include "registers.vh"

module sm_sweep #(
    parameter ROWS = 512
) (
    input wire clk,
    input wire reset,
    input wire start,
    input wire [9:0] gathered,

    output reg [9:0] index,
    input wire [`SITE_BITS-1:0] site,
    input wire [`JOB_BITS-1:0] job,
    input wire [`STATE_BITS-1:0] state,
    output wire issue,
    output wire [$clog2(ROWS)-1:0] row_index,
    input wire [`ROW_BITS-1:0] row,

    output reg fir_valid,
    output reg [8:0] fir_index,
    output wire signed [23:0] fir_value,

    output reg done,
    output reg signed [31:0] best,  // a score, or the bounds met on the worst wire
    output reg signed [31:0] rival,  // the best of any other owner, or the noise's 0
    output reg [4:0] best_tap,
    output reg [11:0] best_row,
    output reg [7:0] owner,
    output reg signed [29:0] prior,
    output reg [6:0] clear_tap
);
    reg [3:0] inner;
    reg [6:0] outer;
    reg [10:0] offset;
    wire [1:0] kind = site[`SITE_KIND];
    wire early = kind == `KIND_EARLY, envelope = kind == `KIND_ENVELOPE, fir = kind == `KIND_FIR;
    wire last_inner = inner == site[`SITE_LAST_INNER], last_outer = outer == site[`SITE_LAST_OUTER];
    wire [95:0] values = job[`JOB_VALUES];
    wire [1:0] wire_place = fir ? outer : inner;
    wire [11:0] wanted_row = site[`SITE_ROW] + (fir ? inner : offset);
    wire [$clog2(ROWS)-1:0] state_index = site[`SITE_STATE] + (envelope ? inner : offset);
    assign issue = index != gathered;
    assign row_index = wanted_row;

    reg [1:0] kind_0;
    reg store_0, from_prior_0, first_inner_0, last_inner_0, first_outer_0, last_outer_0;
    reg [5:0] depth_0;
    reg [23:0] value_0;
    reg [43:0] white_0;
    reg [22:0] energy_0;
    reg [11:0] label_0;

    always @(posedge clk) begin
        if (issue) begin
            inner <= last_inner ? 0 : inner + 1;
            outer <= last_inner && last_outer ? 0 : outer + last_inner;
            offset <= last_inner && last_outer ? 0 : offset + 1;
            index <= index + (last_inner && last_outer);

            {kind_0, depth_0, energy_0} <= {kind, state[`STATE_DEPTH], job[`JOB_ENERGY]};
            {first_inner_0, first_outer_0} <= {inner == 0, outer == 0};
            {last_inner_0, last_outer_0} <= {last_inner, last_outer};
            store_0 <= !envelope || last_outer;  // every unit must find the window as it was
            from_prior_0 <= early && $signed(state[`STATE_ELAPSED]) <= 0;
            value_0 <= values[24*wire_place+:24];
            white_0 <= {values[72+:11], values[48+:11], values[24+:11], values[0+:11]};
            label_0 <= early ? wanted_row : fir ? site[`SITE_LINK] + outer : outer;
        end
        if (start || reset) {index, inner, outer, offset} <= 0;
    end

    wire busy, valid_9, first_inner_9, last_inner_9, first_outer_9, last_outer_9;
    wire signed [31:0] best_9;
    wire [4:0] best_tap_9;
    wire signed [44:0] sum_9;
    wire [1:0] kind_9;
    wire [11:0] label_9;
    wire [29:0] prior_9;
    wire [7:0] owner_9;
    wire [6:0] clear_tap_9;

    sm_lanes #(ROWS) lanes (
        .clk, .reset, .issue, .state_index, .row_0(row), .kind_0, .store_0, .from_prior_0,
        .continues_0(kind_0 == `KIND_FIR && !first_inner_0), .depth_0, .value_0, .white_0,
        .energy_0, .busy, .valid_9, .best_9, .best_tap_9, .sum_9);
    sm_delay #(2 + 4 + 12, 9) loops (
        .clk, .enable(busy),
        .now({kind_0, first_inner_0, last_inner_0, first_outer_0, last_outer_0, label_0}),
        .later({kind_9, first_inner_9, last_inner_9, first_outer_9, last_outer_9, label_9}));
    sm_delay #(30 + 8 + 7, 9) facts (
        .clk, .enable(busy), .now({row[`ROW_PRIOR], row[`ROW_OWNER], row[`ROW_CLEAR_TAP]}),
        .later({prior_9, owner_9, clear_tap_9}));

    reg [6:0] worst;
    reg signed [48:0] fir_sum;
    wire [6:0] worst_9 = first_inner_9 || sum_9[6:0] < worst ? sum_9[6:0] : worst;
    wire signed [33:0] fir_counts = fir_sum >>> `SM_FIR_BITS;
    assign fir_value = fir_counts > `SM_COUNT_LIMIT ? `SM_COUNT_LIMIT :
                       fir_counts < -`SM_COUNT_LIMIT ? -`SM_COUNT_LIMIT : fir_counts;

    always @(posedge clk) begin
        done <= valid_9 && last_inner_9 && last_outer_9;
        fir_valid <= valid_9 && last_inner_9 && kind_9 == `KIND_FIR;
        if (valid_9) begin
            worst <= worst_9;
            fir_sum <= (first_inner_9 ? 0 : fir_sum) + sum_9;
            fir_index <= label_9;
            if (kind_9 != `KIND_EARLY) begin
                if (last_inner_9 && (first_outer_9 || worst_9 > best[6:0]))
                    {best, owner} <= {25'd0, worst_9, label_9[7:0]};
            end else if (first_outer_9 || best_9 > best) begin
                {best, best_tap, best_row} <= {best_9, best_tap_9, label_9};
                {owner, prior, clear_tap} <= {owner_9, prior_9, clear_tap_9};
                if (first_outer_9) rival <= 0;
                else if (owner_9 != owner && best > 0) rival <= best;
            end else if (owner_9 != owner && best_9 > rival) begin
                rival <= best_9;
            end
        end
        if (reset) {done, fir_valid} <= 0;
    end
endmodule
