// Take a stimulation artefact out of one channel each cycle, as csrc/core/artefact.c does.
// A name's number is the cycle in which it holds. The clean count comes at 5, and the fit at 8.

`default_nettype none
`include "registers.vh"

module sm_tail (
    input wire clk,
    input wire enable,
    input wire blank,
    input wire blank_begins,
    input wire [6:0] spike_samples,

    input wire [`LIMITS_BITS-1:0] limits_0,
    input wire signed [23:0] count_0,
    input wire signed [29:0] baseline_0,
    input wire signed [23:0] rest_0,
    input wire signed [24:0] size_0,
    input wire [15:0] decay_0,
    input wire [8:0] age_0,
    input wire signed [4:0] drift_0,
    input wire signed [26:0] recent_0,
    input wire [6:0] spike_0,

    output reg signed [23:0] count_5,
    output reg signed [29:0] baseline_5,
    output reg signed [23:0] rest_5,
    output reg [8:0] age_5,
    output reg signed [4:0] drift_5,
    output reg signed [26:0] recent_5,
    output reg [6:0] spike_5,
    output reg signed [24:0] size_8,
    output reg [15:0] decay_8
);
    function automatic signed [23:0] clamp(input signed [26:0] value);
        clamp = value > `SM_COUNT_LIMIT ? `SM_COUNT_LIMIT :
                value < -`SM_COUNT_LIMIT ? -`SM_COUNT_LIMIT : value;
    endfunction

    function automatic [26:0] magnitude(input signed [26:0] value);
        magnitude = value < 0 ? -value : value;
    endfunction

    // The gains of a least-squares line through n points, and 4096 over the size's top five bits.
    wire [14:0] level_gains[0:31], slope_gains[0:31];
    wire [7:0] reciprocals[0:15];
    genvar n;
    generate
        for (n = 1; n <= 32; n = n + 1) begin : gains
            assign level_gains[n-1] = (2 * (2 * n - 1) << `SM_GAIN_BITS) / (n * (n + 1));
            assign slope_gains[n-1] = (6 << `SM_GAIN_BITS) / (n * (n + 1));
        end
        for (n = 0; n < 16; n = n + 1) begin : inverses
            assign reciprocals[n] = (16384 / (2 * n + 33) + 1) / 2;
        end
    endgenerate

    wire [`LIMITS_BITS-1:0] limits_3;
    wire signed [23:0] count_2, rest_2;
    wire signed [29:0] baseline_2;
    wire [8:0] age_3;
    wire signed [4:0] drift_3;
    wire signed [26:0] recent_3;
    wire [15:0] decay_4;
    wire [6:0] spike_4;
    sm_delay #(24 + 24 + 30, 2) to_2 (
        .clk, .enable, .now({count_0, rest_0, baseline_0}), .later({count_2, rest_2, baseline_2}));
    sm_delay #(`LIMITS_BITS + 9 + 5 + 27, 3) to_3 (
        .clk, .enable, .now({limits_0, age_0, drift_0, recent_0}),
        .later({limits_3, age_3, drift_3, recent_3}));
    sm_delay #(16 + 7, 4) to_4 (
        .clk, .enable, .now({decay_0, spike_0}), .later({decay_4, spike_4}));

    // Predict the tail, and see how far the count is from it.
    reg signed [41:0] shrink_1;
    reg signed [24:0] size_1, size_2, size_3;
    reg signed [23:0] count_3, rest_3;
    reg signed [29:0] baseline_3;
    reg signed [26:0] clean_3, error_3, rise_3;
    reg [24:0] bulk_3;
    always @(posedge clk)
        if (enable) begin
            shrink_1 <= size_0 * $signed({1'b0, decay_0});
            size_1 <= size_0;
            size_2 <= size_1 - (shrink_1 >>> `SM_DECAY_BITS);
            clean_3 <= count_2 - size_2;
            error_3 <= count_2 - size_2 - rest_2;
            rise_3 <= count_2 - size_2 - (baseline_2 >>> `SM_BASELINE_BITS);
            bulk_3 <= magnitude(size_2);
            {count_3, rest_3, baseline_3, size_3} <= {count_2, rest_2, baseline_2, size_2};
        end

    // Decide whether the fit begins again.
    wire [22:0] surprise_3 = limits_3[`LIMITS_SURPRISE];
    wire signed [23:0] level_3 = baseline_3 >>> `SM_BASELINE_BITS;
    wire signed [26:0] band_3 = surprise_3 >> 2;
    wire fitting_3 = age_3 != 0 && age_3 < `SM_FIT_SAMPLES;
    wire above_3 = rise_3 > band_3, below_3 = rise_3 < -band_3;
    reg watched_4, fitting_4, saturated_4;
    reg [26:0] off_4, limit_4;
    reg signed [4:0] drift_4;
    reg [8:0] age_4;
    reg signed [23:0] count_4, clean_4, rest_4, new_rest_4, last_level_4;
    reg signed [29:0] baseline_4;
    reg signed [24:0] size_4, error_4;
    reg [24:0] bulk_4;
    reg [14:0] level_gain_4, slope_gain_4;
    always @(posedge clk)
        if (enable) begin
            off_4 <= magnitude(fitting_3 ? error_3 : rise_3);
            limit_4 <= !fitting_3 && !blank ? limits_3[`LIMITS_JUMP] :
                       surprise_3 + (fitting_3 && age_3 < `SM_ROUGH_SAMPLES ? bulk_3 >> 2 : 0);
            drift_4 <= age_3 < `SM_FIT_SAMPLES ? drift_3 :
                       above_3 ? (drift_3 > 0 ? drift_3 + 1 : 1) :
                       below_3 ? (drift_3 < 0 ? drift_3 - 1 : -1) : 0;
            saturated_4 <= count_3 > `SM_RAIL || count_3 < -`SM_RAIL;
            clean_4 <= clamp(clean_3);
            new_rest_4 <= age_3 != 0 && age_3 <= `SM_FIT_SAMPLES ? rest_3 : level_3;
            last_level_4 <= clamp(level_3 + size_3);
            bulk_4 <= bulk_3 < `SM_SMALL_TAIL ? `SM_SMALL_TAIL : bulk_3;
            {level_gain_4, slope_gain_4} <= {level_gains[age_3[4:0]], slope_gains[age_3[4:0]]};
            {watched_4, fitting_4, age_4} <= {limits_3[`LIMITS_WATCHED], fitting_3, age_3};
            {count_4, rest_4, baseline_4, size_4} <= {count_3, rest_3, baseline_3, size_3};
            error_4 <= error_3;
        end

    // A steep edge is a spike's, and the slow waves that follow it are no failure of the fit.
    reg signed [26:0] edge_4, recent_4;
    reg [22:0] steep_4;
    always @(posedge clk)
        if (enable) begin
            {edge_4, recent_4} <= {rise_3 - recent_3, recent_3};
            steep_4 <= (surprise_3 >> 1) + (surprise_3 >> 3);
        end
    wire signed [26:0] bound_4 = {4'd0, steep_4};
    wire spikes_4 = age_4 >= `SM_FIT_SAMPLES && (edge_4 > bound_4 || edge_4 < -bound_4);
    wire excused_4 = spikes_4 ? spike_samples != 0 : spike_4 > 1;

    wire drifts_4 = !excused_4 && (drift_4 >= `SM_DRIFT_SAMPLES || drift_4 <= -`SM_DRIFT_SAMPLES);
    wire begins_4 = watched_4 && (off_4 > limit_4 || drifts_4 || saturated_4 || blank_begins);
    reg learns_5;
    reg signed [24:0] size_5;
    reg [15:0] decay_5;
    reg signed [40:0] level_step_5, slope_step_5;
    reg [3:0] dropped_5, top_5;
    integer place;
    always @(posedge clk)
        if (enable) begin
            {count_5, baseline_5, rest_5} <= {count_4, baseline_4, rest_4};
            {size_5, decay_5, drift_5} <= {size_4, decay_4, excused_4 ? 5'sd0 : drift_4};
            recent_5 <= recent_4 + (edge_4 >>> 1);
            spike_5 <= spikes_4 ? spike_samples : spike_4 - (spike_4 != 0);
            age_5 <= age_4 + 1;
            learns_5 <= watched_4 && fitting_4 && !begins_4;
            if (begins_4) begin
                {count_5, rest_5} <= {2{new_rest_4}};
                baseline_5 <= new_rest_4 <<< `SM_BASELINE_BITS;
                size_5 <= count_4 - new_rest_4;
                decay_5 <= `SM_FIRST_DECAY;
                {age_5, drift_5, recent_5, spike_5} <= {9'd1, 39'd0};
            end else if (age_4 == 0 || age_4 == `SM_TAIL_SAMPLES - 1) begin
                if (age_4 != 0) baseline_5 <= last_level_4 <<< `SM_BASELINE_BITS;
                {rest_5, size_5, decay_5, age_5, drift_5, recent_5, spike_5} <= 0;
            end else begin
                count_5 <= age_4 < `SM_ROUGH_SAMPLES ? rest_4 : clean_4;
            end
            level_step_5 <= error_4 * $signed({1'b0, level_gain_4});
            slope_step_5 <= error_4 * $signed({1'b0, slope_gain_4});
            for (place = 14; place < 24; place = place + 1)
                if (bulk_4[place]) {dropped_5, top_5} <= {place[3:0] - 4'd8, bulk_4[place-1-:4]};
        end

    // Learn from the error.
    wire signed [24:0] slope_5 = slope_step_5 >>> `SM_GAIN_BITS;
    reg signed [33:0] scaled_6;
    reg signed [27:0] share_7;
    reg signed [24:0] size_6, size_7;
    reg [15:0] decay_6, decay_7;
    reg [3:0] dropped_6;
    reg learns_6, negative_6, negative_7;
    wire signed [28:0] wanted_7 = $signed({1'b0, decay_7}) + (negative_7 ? share_7 : -share_7);
    always @(posedge clk)
        if (enable) begin
            scaled_6 <= slope_5 * $signed({1'b0, reciprocals[top_5]});
            size_6 <= learns_5 ? size_5 + (level_step_5 >>> `SM_GAIN_BITS) : size_5;
            {learns_6, negative_6, decay_6, dropped_6} <=
                {learns_5, size_5 < 0, decay_5, dropped_5};
            share_7 <= learns_6 ? scaled_6 >>> dropped_6 : 0;
            {negative_7, decay_7, size_7} <= {negative_6, decay_6, size_6};
            decay_8 <=
                wanted_7 < 0 ? 0 : wanted_7 > `SM_FASTEST_DECAY ? `SM_FASTEST_DECAY : wanted_7;
            size_8 <= size_7;
        end
endmodule
