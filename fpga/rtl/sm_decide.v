// Whether a site's winner is a match, and the site's next state, in three cycles.
// It follows `decide` and `prepare` in csrc/core/early.c, and `match` in envelope.c.

`default_nettype none
`include "registers.vh"

module sm_decide #(
    parameter EARLY_UNITS = 128
) (
    input wire clk,
    input wire reset,
    input wire new_plan,
    input wire [39:0] tick,
    input wire settled,
    input wire [4:0] boards,

    input wire valid_0,
    input wire [`SITE_BITS-1:0] site_0,
    input wire [`JOB_BITS-1:0] job_0,
    input wire [`STATE_BITS-1:0] state_0,
    input wire signed [31:0] best_0,
    input wire signed [31:0] rival_0,
    input wire [4:0] tap_0,
    input wire [11:0] row_0,
    input wire [7:0] owner_0,
    input wire signed [29:0] prior_0,
    input wire [6:0] clear_tap_0,

    output wire [4:0] energy_back_0,  // samples ago
    output wire [4:0] rise_back_0,
    input wire [31:0] energy_sum_1,
    input wire signed [26:0] peak_rise_1,
    output wire [$clog2(EARLY_UNITS)+2:0] ceiling_index_0,
    input wire [`CEILING_BITS-1:0] ceilings_1,
    output reg [$clog2(EARLY_UNITS)-1:0] rule_index_1,
    input wire [`RULE_BITS-1:0] rule_1,

    output wire valid_3,
    output wire early_3,
    output wire [8:0] link_3,
    output reg [`STATE_BITS-1:0] next_state_3,
    output wire matched_3,
    output wire [10:0] unit_3,
    output wire [9:0] age_3,
    output wire [31:0] score_3
);
    reg [3:1] valid;
    wire enable = valid_0 || |valid;
    assign valid_3 = valid[3];

    wire signed [17:0] elapsed_0 = state_0[`STATE_ELAPSED];
    wire [9:0] rule_index_0 = site_0[`SITE_RULE] + owner_0;
    assign energy_back_0 = elapsed_0[5:0] < tap_0 ? elapsed_0[4:0] : tap_0;
    assign rise_back_0 = tap_0 - `SM_PEAK_TAP;
    assign ceiling_index_0 = {rule_index_0, tap_0[4:2]};

    reg [`SITE_BITS-1:0] site_1, site_2, site_3;
    reg [`STATE_BITS-1:0] state_1, state_2, state_3;
    reg signed [31:0] best_1, best_2, best_3, explained_1, lead_1, lead_2, lead_3;
    reg [4:0] tap_1, tap_2, tap_3;
    reg [5:0] samples_1;
    reg signed [26:0] rise_1;
    reg last_chance_1, last_chance_2, last_chance_3;
    reg [39:0] start_1, start_2, start_3;
    reg [$clog2(EARLY_UNITS)-1:0] rule_index_2, rule_index_3;
    wire stirred_3, recovering_3;
    wire [11:0] row_3;
    wire [7:0] owner_3;
    wire [6:0] clear_tap_3;
    sm_delay #(2 + 12 + 8 + 7, 3) to_3 (
        .clk, .enable,
        .now({job_0[`JOB_STIRRED], job_0[`JOB_RECOVERING], row_0, owner_0, clear_tap_0}),
        .later({stirred_3, recovering_3, row_3, owner_3, clear_tap_3}));

    reg [39:0] refractory[0:EARLY_UNITS-1];  // the earliest start of each unit's next spike
    reg [EARLY_UNITS-1:0] has_fired;
    reg signed [31:0] unexplained_2, allowance_2, rise_2, rise_limit_2;
    reg [15:0] margin_2, ceiling_2;
    reg rested_2, fits_3, qualifies_3, common_3, sleepy_3;
    wire early_1 = site_1[`SITE_KIND] == `KIND_EARLY;
    wire signed [20:0] common_rise_1 =
        early_1 ? rule_1[`RULE_COMMON_RISE] : site_1[`SITE_COMMON_RISE];
    wire [21:0] noise_allowance_1 = site_1[`SITE_MISFIT_PER_TAP] * samples_1;
    wire signed [26:0] board_rise_1 = common_rise_1 * $signed({1'b0, boards});

    always @(posedge clk) begin
        valid <= reset ? 0 : {valid, valid_0};
        if (enable) begin
            {site_1, state_1, best_1, tap_1} <= {site_0, state_0, best_0, tap_0};
            {site_2, state_2, best_2, tap_2} <= {site_1, state_1, best_1, tap_1};
            {site_3, state_3, best_3, tap_3} <= {site_2, state_2, best_2, tap_2};
            {lead_2, start_2, last_chance_2, rule_index_2} <=
                {lead_1, start_1, last_chance_1, rule_index_1};
            {lead_3, start_3, last_chance_3, rule_index_3} <=
                {lead_2, start_2, last_chance_2, rule_index_2};

            explained_1 <= best_0 - prior_0;
            lead_1 <= best_0 - rival_0;
            samples_1 <= energy_back_0 + 1;
            start_1 <= tick - tap_0;
            last_chance_1 <= tap_0 + 1 == site_0[`SITE_TAPS];
            rule_index_1 <= rule_index_0;
            rise_1 <= job_0[`JOB_RISE];

            unexplained_2 <= state_1[`STATE_ENERGY_SUM] - energy_sum_1 - explained_1;
            allowance_2 <= $signed({1'b0, noise_allowance_1}) + (explained_1 >>> 2);
            rise_2 <= early_1 ? peak_rise_1 : rise_1 < 0 ? -rise_1 : rise_1;
            rise_limit_2 <= board_rise_1 <<< $clog2(`SM_BOARD_CHANNELS);
            margin_2 <= last_chance_1 ? rule_1[`RULE_LAST_MARGIN] : rule_1[`RULE_MARGIN];
            ceiling_2 <= ceilings_1[16*tap_1[1:0]+:16];
            rested_2 <= !has_fired[rule_index_1] || start_1 >= refractory[rule_index_1];

            fits_3 <= unexplained_2 <= allowance_2;
            qualifies_3 <=
                rested_2 && margin_2 != `SM_UNREACHABLE && lead_2 > $signed({1'b0, margin_2}) &&
                best_2 >> `SM_CEILING_BITS <= ceiling_2;
            common_3 <= rise_limit_2 < 0 ? rise_2 < rise_limit_2 : rise_2 > rise_limit_2;
            sleepy_3 <= best_2 < $signed(site_2[`SITE_SLEEP_SCORE]);
        end
    end

    wire signed [17:0] elapsed_3 = state_3[`STATE_ELAPSED];
    wire awake_3 = state_3[`STATE_DEPTH] != 0;
    wire judged_3 = early_3 && awake_3 && best_3 > 0 && tap_3 >= `SM_PEAK_TAP &&
                    (last_chance_3 || !recovering_3);
    wire early_match_3 =
        judged_3 && fits_3 && owner_3 < site_3[`SITE_UNITS] && qualifies_3 && !common_3;
    wire paused_3 = site_3[`SITE_KIND] == `KIND_ENVELOPE && settled && common_3;
    wire envelope_match_3 = site_3[`SITE_KIND] == `KIND_ENVELOPE && elapsed_3 >= 0 && !paused_3 &&
                            best_3[6:0] >= site_3[`SITE_THRESHOLD];
    wire signed [17:0] pause_3 = -(site_3[`SITE_AGE] + 2 * `SM_RISE_SAMPLES);
    wire [5:0] seen_3 = elapsed_3[5:0] + 1 + `SM_BLIND_TAPS;
    wire [5:0] woken_3 = seen_3 < `SM_WAKE_TAPS ? seen_3 : `SM_WAKE_TAPS;

    assign early_3 = site_3[`SITE_KIND] == `KIND_EARLY;
    assign link_3 = site_3[`SITE_LINK];
    assign matched_3 = valid_3 && (early_match_3 || envelope_match_3);
    assign unit_3 = site_3[`SITE_FIRST_UNIT] + owner_3;
    assign age_3 = early_3 ? tap_3 - `SM_PEAK_TAP : site_3[`SITE_AGE];
    assign score_3 = early_3 ? lead_3 : best_3;

    always @* begin
        next_state_3 = state_3;
        if (envelope_match_3) begin
            next_state_3[`STATE_ELAPSED] = -site_3[`SITE_DEAD];
        end else if (paused_3) begin
            if (pause_3 < elapsed_3) next_state_3[`STATE_ELAPSED] = pause_3;
        end else if (early_match_3 || (judged_3 && last_chance_3)) begin
            next_state_3[`STATE_DEPTH] = 0;
            next_state_3[`STATE_HAS_TAIL] = fits_3;
            next_state_3[`STATE_TAIL_ROW] = row_3;
            next_state_3[`STATE_TAIL_AGE] = tap_3;
            next_state_3[`STATE_ELAPSED] = !fits_3 ? -1 - site_3[`SITE_MISFIT_HOLD] :
                                           clear_tap_3 > tap_3 ? tap_3 - clear_tap_3 : -1;
        end else if (early_3 && !awake_3) begin
            // The lanes never sleep, so waking only uncovers the taps that C would catch up on.
            if (stirred_3 && elapsed_3 >= 0)
                next_state_3[`STATE_DEPTH] =
                    woken_3 < site_3[`SITE_TAPS] ? woken_3 : site_3[`SITE_TAPS];
        end else if (early_3 && state_3[`STATE_CALM] == `SM_STIR_SAMPLES && sleepy_3) begin
            next_state_3[`STATE_DEPTH] = 0;
        end
    end

    always @(posedge clk) begin
        if (valid_3 && early_match_3) begin
            refractory[rule_index_3] <= start_3 + site_3[`SITE_DEAD];
            has_fired <= has_fired | EARLY_UNITS'(1) << rule_index_3;
        end
        if (new_plan || reset) has_fired <= 0;
    end
endmodule
