// Both matchers, as one pipeline over the plan's sites: gather, sweep, decide. Matches come in
// the plan's order, each after a number of cycles that depends on the plan alone.

`default_nettype none
`include "registers.vh"

module sm_matcher #(
    parameter SITES = 128,
    parameter ROWS = 512,
    parameter EARLY_UNITS = 128,
    parameter FIR_WIRES = 128
) (
    input wire clk,
    input wire reset,
    input wire [`HEADER_BITS-1:0] header,
    input wire new_plan,
    input wire start,
    input wire afresh,
    input wire blank,
    input wire [4:0] boards,
    output wire busy,

    output wire read_channel,
    output wire [8:0] channel,
    input wire [255:0] history,
    input wire signed [23:0] clean,
    input wire wire_hidden,
    input wire wire_recovering,
    input wire signed [26:0] total_rise,

    output wire [$clog2(SITES)-1:0] site_index,
    input wire [`SITE_BITS-1:0] site,
    output wire [$clog2(ROWS)-1:0] whitener_index,
    input wire [`WHITENER_BITS-1:0] whitener,
    output wire read_row,
    output wire [$clog2(ROWS)-1:0] row_index,
    input wire [`ROW_BITS-1:0] row,
    output wire [$clog2(EARLY_UNITS)-1:0] rule_index,
    input wire [`RULE_BITS-1:0] rule,
    output wire [$clog2(EARLY_UNITS)+2:0] ceiling_index,
    input wire [`CEILING_BITS-1:0] ceiling,

    output wire site_valid,  // for each of the plan's own sites in turn
    output wire site_hidden,
    output wire matched,
    output wire [10:0] unit,
    output wire [9:0] age,
    output wire [31:0] score
);
    localparam SITE_BITS = $clog2(SITES), ROW_BITS = $clog2(ROWS), FIR_BITS = $clog2(FIR_WIRES);

    reg running, plan_is_new, forget;
    reg [39:0] tick;
    reg [5:0] unsettled;  // samples until the filters can be trusted
    reg [9:0] gathered, swept, decided;
    wire [9:0] gathering, sweeping;
    wire finished = running && decided == header[`HEADER_SITES];

    // What lasts from sample to sample, and the jobs in flight.
    reg [`STATE_BITS-1:0] states[0:SITES-1];
    reg [23:0] fir_values[0:FIR_WIRES-1];
    reg [`SITE_BITS-1:0] job_sites[0:31];
    reg [`JOB_BITS-1:0] jobs[0:31];
    reg [`STATE_BITS-1:0] job_states[0:31];

    wire job_valid, hidden, fir_valid, issue, done, decision_valid, decided_early, tails_busy,
        reads_tail;
    wire [`JOB_BITS-1:0] job;
    wire [`STATE_BITS-1:0] next_state;
    wire [8:0] wanted_fir, made_fir, tail_index, decided_link;
    wire [23:0] fir_value;
    wire [47:0] tail;
    wire [ROW_BITS-1:0] swept_row, tail_row;

    assign busy = running || tails_busy;
    assign site_index = gathering;
    assign read_row = issue || reads_tail;
    assign row_index = reads_tail ? tail_row : swept_row;

    sm_gather #(ROWS) gather (
        .clk, .reset, .start, .sites(header[`HEADER_SITES]), .decided, .forget, .total_rise,
        .index(gathering), .site, .read(read_channel), .channel, .whitener_index, .history,
        .weights(whitener), .clean, .wire_hidden, .wire_recovering, .fir_index(wanted_fir),
        .fir_value(fir_values[wanted_fir[FIR_BITS-1:0]]), .tail_index, .tail, .job_valid, .job,
        .hidden);

    // A site's state as this sample begins. `elapsed` counts from the first that is evidence.
    wire [`SITE_BITS-1:0] new_site = job_sites[gathered[4:0]];
    wire [`STATE_BITS-1:0] old = states[gathered[SITE_BITS-1:0]];
    wire signed [17:0] old_elapsed = old[`STATE_ELAPSED], hidden_for = -1 - new_site[`SITE_FILLING];
    wire signed [17:0] elapsed = forget ? -unsettled - new_site[`SITE_FILLING] :
                                 old_elapsed + (old_elapsed != `SM_TAPS);
    wire hides = hidden || blank, wiped = forget || hides;
    assign {site_valid, site_hidden} = {job_valid && new_site[`SITE_KIND] != `KIND_FIR, hides};
    wire [31:0] energy_sum = forget ? 0 : old[`STATE_ENERGY_SUM];
    wire [`STATE_BITS-1:0] state;
    assign state[`STATE_ELAPSED] = hides && hidden_for < elapsed ? hidden_for : elapsed;
    assign state[`STATE_DEPTH] = wiped || old[`STATE_DEPTH] == 0 ? 0 :
                                 old[`STATE_DEPTH] + (old[`STATE_DEPTH] < new_site[`SITE_TAPS]);
    assign state[`STATE_CALM] = forget || job[`JOB_STIRRED] ? 0 :
                                old[`STATE_CALM] + (old[`STATE_CALM] != `SM_STIR_SAMPLES);
    assign state[`STATE_HAS_TAIL] =
        !wiped && old[`STATE_HAS_TAIL] && old[`STATE_TAIL_AGE] != `SM_TAPS - 1;
    assign state[`STATE_TAIL_ROW] = old[`STATE_TAIL_ROW];
    assign state[`STATE_TAIL_AGE] = old[`STATE_TAIL_AGE] + 1;
    assign state[`STATE_ENERGY_SUM] = energy_sum + job[`JOB_ENERGY];

    wire signed [31:0] best, rival;
    wire [4:0] best_tap, energy_back, rise_back;
    wire [11:0] best_row;
    wire [7:0] owner;
    wire signed [29:0] prior;
    wire [6:0] clear_tap;
    sm_sweep #(ROWS) sweep (
        .clk, .reset, .start, .gathered, .index(sweeping), .site(job_sites[sweeping[4:0]]),
        .job(jobs[sweeping[4:0]]), .state(job_states[sweeping[4:0]]), .issue, .row_index(swept_row),
        .row, .fir_valid, .fir_index(made_fir), .fir_value, .done, .best, .rival, .best_tap,
        .best_row, .owner, .prior, .clear_tap);

    // The last 32 samples of each early site.
    wire [`SITE_BITS-1:0] done_site = job_sites[swept[4:0]];
    wire remember = job_valid && new_site[`SITE_KIND] == `KIND_EARLY;
    wire [ROW_BITS:0] newest = {new_site[`SITE_LINK], tick[4:0]};
    wire [ROW_BITS:0] energy_place = {done_site[`SITE_LINK], tick[4:0] - energy_back};
    wire [ROW_BITS:0] rise_place = {done_site[`SITE_LINK], tick[4:0] - rise_back};
    wire [31:0] past_energy_sum;
    wire [26:0] peak_rise;
    sm_ram #(32, 2 * ROWS) energy_sums (
        .clk, .write(remember), .write_address(newest), .write_data(energy_sum),
        .read(done), .read_address(energy_place), .read_data(past_energy_sum));
    sm_ram #(27, 2 * ROWS) rises (
        .clk, .write(remember), .write_address(newest), .write_data(job[`JOB_RISE]),
        .read(done), .read_address(rise_place), .read_data(peak_rise));

    sm_decide #(EARLY_UNITS) decide (
        .clk, .reset, .new_plan, .tick, .settled(unsettled == 0), .boards, .valid_0(done),
        .site_0(done_site), .job_0(jobs[swept[4:0]]), .state_0(job_states[swept[4:0]]),
        .best_0(best), .rival_0(rival), .tap_0(best_tap), .row_0(best_row), .owner_0(owner),
        .prior_0(prior), .clear_tap_0(clear_tap), .energy_back_0(energy_back),
        .rise_back_0(rise_back), .energy_sum_1(past_energy_sum), .peak_rise_1(peak_rise),
        .ceiling_index_0(ceiling_index), .ceilings_1(ceiling), .rule_index_1(rule_index),
        .rule_1(rule), .valid_3(decision_valid), .early_3(decided_early), .link_3(decided_link),
        .next_state_3(next_state), .matched_3(matched), .unit_3(unit), .age_3(age),
        .score_3(score));
    sm_tails #(ROWS) subtraction (
        .clk, .reset, .write(decision_valid && decided_early), .write_index(decided_link),
        .state(next_state), .start(finished), .early_sites(header[`HEADER_EARLY_SITES]),
        .busy(tails_busy), .read_row(reads_tail), .row_index(tail_row), .row, .index(tail_index),
        .tail);

    always @(posedge clk) begin
        if (read_channel) job_sites[gathering[4:0]] <= site;
        if (job_valid) jobs[gathered[4:0]] <= job;
        if (job_valid) job_states[gathered[4:0]] <= state;
        if (fir_valid) fir_values[made_fir[FIR_BITS-1:0]] <= fir_value;
        if (decision_valid) states[decided[SITE_BITS-1:0]] <= next_state;
    end

    always @(posedge clk) begin
        gathered <= gathered + job_valid;
        swept <= swept + done;
        decided <= decided + decision_valid;
        if (finished) running <= 0;
        if (new_plan) plan_is_new <= 1;
        if (start) begin
            {running, plan_is_new, forget} <= {2'b10, plan_is_new || afresh};
            {gathered, swept, decided} <= 0;
            tick <= tick + 1;
            unsettled <= afresh ? `SM_SETTLE_SAMPLES : unsettled - (unsettled != 0);
        end
        if (reset) {running, plan_is_new, tick, gathered, swept, decided} <= 0;
    end
endmodule
