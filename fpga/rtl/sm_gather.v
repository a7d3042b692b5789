// For each site in turn, collect its wires into a job: the values for the lanes, and what the
// decision will need. An early site takes 16 cycles, and any other takes one for each wire.

`default_nettype none
`include "registers.vh"

module sm_gather #(
    parameter ROWS = 512
) (
    input wire clk,
    input wire reset,
    input wire start,
    input wire [9:0] sites,
    input wire [9:0] decided,  // sites that have left the pipeline
    input wire forget,  // the plan is new, or the filters have started again
    input wire signed [26:0] total_rise,

    output reg [9:0] index,
    input wire [`SITE_BITS-1:0] site,
    output wire read,
    output wire [8:0] channel,
    output wire [$clog2(ROWS)-1:0] whitener_index,
    input wire [255:0] history,
    input wire [255:0] weights,
    input wire signed [23:0] clean,
    input wire wire_hidden,
    input wire wire_recovering,
    output wire [8:0] fir_index,
    input wire signed [23:0] fir_value,
    output wire [8:0] tail_index,
    input wire [47:0] tail,

    output reg job_valid,
    output wire [`JOB_BITS-1:0] job,
    output reg hidden
);
    localparam MAX_AHEAD = 30;  // of the 32 jobs that the matcher holds

    reg running;
    reg [1:0] wire_place, output_place;
    wire early = site[`SITE_KIND] == `KIND_EARLY;
    wire [35:0] channels = site[`SITE_CHANNELS];
    wire [63:0] gates_low = site[`SITE_GATE_LOW], gates_high = site[`SITE_GATE_HIGH];
    wire [9:0] ahead = index - decided;
    wire last_wire = wire_place == (early ? 3 : site[`SITE_WIRES] - 1);
    wire last = last_wire && (!early || output_place == 3);

    // A site that `waits` takes the results of the FIRs before it.
    assign read = running && (site[`SITE_WAITS] ? ahead == 0 : ahead < MAX_AHEAD);
    assign channel = channels[9*wire_place+:9];
    assign whitener_index = {site[`SITE_LINK], output_place, wire_place};

    always @(posedge clk) begin
        if (read) begin
            wire_place <= last_wire ? 0 : wire_place + 1;
            output_place <= last ? 0 : output_place + last_wire;
            index <= index + last;
            running <= !last || index + 1 != sites;
        end
        if (start || reset) {running, index, wire_place, output_place} <= {start, 14'd0};
    end

    // Cycles count as in sm_whitener.
    reg [7:0] valid;
    reg early_0, last_0, counts_0;
    reg [1:0] wire_0, output_0, input_0;
    reg [8:0] link_0;
    reg [4:0] shift_0;
    reg signed [15:0] gate_low_0, gate_high_0;
    wire enable = |valid;
    wire signed [15:0] newest_0 = history[15:0], older_0 = history[16*`SM_RISE_SAMPLES+:16];
    wire signed [16:0] rise_0 = counts_0 ? newest_0 - older_0 : 0;
    wire stirred_0 = newest_0 < gate_low_0 || newest_0 > gate_high_0;
    wire signed [23:0] value_0 = input_0 == `SM_INPUT_FIR ? fir_value :
                                 input_0 == `SM_INPUT_HIGHPASS ? newest_0 <<< `SM_FILTERED_BITS :
                                     clean;
    assign fir_index = link_0 + wire_0;

    always @(posedge clk) begin
        valid <= reset ? 0 : {valid, read};
        if (read) begin
            {early_0, last_0, wire_0, output_0} <= {early, last, wire_place, output_place};
            {input_0, link_0, shift_0} <=
                {site[`SITE_INPUT], site[`SITE_LINK], site[`SITE_WHITENER_SHIFT]};
            counts_0 <= output_place == 0 && wire_place < site[`SITE_WIRES];
            {gate_low_0, gate_high_0} <=
                {gates_low[16*wire_place+:16], gates_high[16*wire_place+:16]};
        end
    end

    wire first_wire_3, early_7, last_7, stirred_7, hidden_7, recovering_7;
    wire [4:0] shift_4;
    wire [1:0] output_4, output_7, wire_7;
    wire signed [10:0] white_6;
    reg signed [10:0] white_7;
    reg [11:0] tail_5;
    wire [19:0] square_7;
    wire signed [16:0] rise_7;
    wire signed [23:0] value_7;
    sm_delay #(1, 3) to_3 (.clk, .enable, .now(wire_0 == 0), .later(first_wire_3));
    sm_delay #(5 + 9 + 2, 4) to_4 (
        .clk, .enable, .now({shift_0, link_0, output_0}), .later({shift_4, tail_index, output_4}));
    sm_delay #(2 + 2 + 5 + 17 + 24, 7) to_7 (
        .clk, .enable,
        .now({wire_0, output_0, early_0, last_0, stirred_0, wire_hidden, wire_recovering, rise_0,
              value_0}),
        .later({wire_7, output_7, early_7, last_7, stirred_7, hidden_7, recovering_7, rise_7,
                value_7}));
    sm_whitener whitener (
        .clk, .enable, .history_0(history), .weights_0(weights), .first_wire_3, .shift_4,
        .tail_5, .white_6, .square_7);

    reg [95:0] values;
    reg [22:0] energy;
    reg signed [26:0] rise;
    reg stirred, recovering;
    wire opens_7 = wire_7 == 0 && output_7 == 0;
    wire [1:0] slot_7 = early_7 ? output_7 : wire_7;
    integer slot;

    always @(posedge clk) begin
        tail_5 <= forget ? 0 : tail[12*output_4+:12];
        white_7 <= white_6;
        job_valid <= valid[7] && last_7 && !reset;
        if (valid[7]) begin
            for (slot = 0; slot < 4; slot = slot + 1)
                if (slot == slot_7) values[24*slot+:24] <= early_7 ? white_7 : value_7;
            energy <= opens_7 ? 0 : energy + (early_7 && wire_7 == 3 ? square_7 : 0);
            rise <= (opens_7 ? total_rise : rise) - rise_7;
            {stirred, hidden, recovering} <=
                (opens_7 ? 0 : {stirred, hidden, recovering}) | {stirred_7, hidden_7, recovering_7};
        end
    end

    assign job[`JOB_VALUES] = values;
    assign job[`JOB_ENERGY] = energy;
    assign job[`JOB_RISE] = rise;
    assign job[`JOB_STIRRED] = stirred;
    assign job[`JOB_RECOVERING] = recovering;
endmodule
