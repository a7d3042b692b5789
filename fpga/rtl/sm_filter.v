// Artefact removal and the high-pass, for one channel each cycle as the packet comes in.
// The results go to a spare bank, which `keep` puts in force: a bad packet leaves no trace.

`default_nettype none
`include "registers.vh"

module sm_filter #(
    parameter CHANNELS = 512
) (
    input wire clk,
    input wire reset,
    input wire [`HEADER_BITS-1:0] header,
    input wire looking,
    input wire afresh,
    input wire blank,
    input wire blank_begins,
    input wire sample_valid,
    input wire [8:0] sample_channel,
    input wire signed [23:0] sample,
    input wire [`LIMITS_BITS-1:0] limits,  // of the last cycle's channel
    output wire busy,
    input wire keep,

    output reg any_hidden,
    output reg signed [26:0] total_rise,  // of all channels, over SM_RISE_SAMPLES

    input wire read,
    input wire [8:0] read_channel,
    output wire [255:0] history,  // filtered, with the newest in the lowest bits
    output wire signed [23:0] clean,
    output wire hidden,
    output wire recovering
);
    localparam BITS = $clog2(CHANNELS), TAIL_BITS = 30 + 24 + 25 + 16 + 27 + 7 + 9 + 5, LAST = 8;

    function automatic hides(input [8:0] age);
        hides = age != 0 && age <= `SM_FIT_SAMPLES;
    endfunction

    reg bank;
    reg [LAST:0] valid;  // a bit for each cycle, numbered as in sm_tail
    reg [8:0] channel_0;
    reg signed [23:0] count_0;
    wire [8:0] channel_7;
    reg [8:0] channel_8;
    wire enable = |valid;
    assign busy = sample_valid || |valid[LAST-1:0];

    wire [TAIL_BITS-1:0] stored;
    wire signed [29:0] baseline_0, baseline_5;
    wire signed [23:0] rest_0, rest_5, count_5, rest_8, count_8;
    wire signed [24:0] size_0, size_8;
    wire [15:0] decay_0, decay_8;
    wire [8:0] age_0, age_5, age_8;
    wire signed [4:0] drift_0, drift_5, drift_8;
    wire signed [26:0] recent_0, recent_5, recent_8;
    wire [6:0] spike_0, spike_5, spike_8;
    wire watched_0 = channel_0 < header[`HEADER_CHANNELS];
    assign {baseline_0, rest_0, size_0, decay_0, recent_0, spike_0, age_0, drift_0} =
        afresh ? {count_0, {TAIL_BITS - 24{1'b0}}} : stored;

    sm_tail tail (
        .clk, .enable, .blank, .blank_begins, .limits_0(watched_0 ? limits : {`LIMITS_BITS{1'b0}}),
        .spike_samples(header[`HEADER_SPIKE_SAMPLES]),
        .count_0, .baseline_0, .rest_0, .size_0, .decay_0, .age_0, .drift_0, .recent_0, .spike_0,
        .count_5, .baseline_5, .rest_5, .age_5, .drift_5, .recent_5, .spike_5, .size_8, .decay_8);
    sm_delay #(9, 7) channels (.clk, .enable, .now(channel_0), .later(channel_7));
    sm_delay #(24 + 24 + 27 + 7 + 9 + 5, 3) finished (
        .clk, .enable, .now({count_5, rest_5, recent_5, spike_5, age_5, drift_5}),
        .later({count_8, rest_8, recent_8, spike_8, age_8, drift_8}));

    localparam DROP = `SM_BASELINE_BITS + `SM_FILTERED_BITS;
    reg signed [30:0] rise_6, step_7;
    reg signed [29:0] baseline_6, baseline_7, baseline_8;
    reg signed [21:0] rounded_7;
    reg signed [15:0] filtered_8;
    reg signed [25:0] sum;
    reg [26*`SM_RISE_SAMPLES-1:0] past_sums;
    reg kept;
    wire signed [15:0] filtered_7 =
        rounded_7 > 32767 ? 32767 : rounded_7 < -32768 ? -32768 : rounded_7;

    always @(posedge clk) begin
        valid <= {valid, sample_valid};
        {channel_0, count_0} <= {sample_channel, sample};
        if (enable) begin
            rise_6 <= (count_5 <<< `SM_BASELINE_BITS) - baseline_5;
            step_7 <= rise_6 >>> header[`HEADER_HIGHPASS_SHIFT];
            rounded_7 <= (rise_6 + (1 <<< DROP - 1)) >>> DROP;
            {baseline_6, baseline_7} <= {baseline_5, baseline_6};
            baseline_8 <= baseline_7 + step_7;
            {filtered_8, channel_8} <= {filtered_7, channel_7};
        end
        if (valid[8]) sum <= sum + filtered_8;
        if (valid[5] && hides(age_5)) any_hidden <= 1;
        if (looking) {sum, any_hidden} <= 0;
        kept <= keep;
        if (keep) bank <= !bank;
        if (kept) begin
            total_rise <= sum - $signed(past_sums[26*`SM_RISE_SAMPLES-1-:26]);
            past_sums <= {past_sums, sum};
        end
        if (reset) {bank, valid, kept, past_sums} <= 0;
    end

    wire [BITS:0] spare = {!bank, channel_8[BITS-1:0]};
    sm_ram #(24 + TAIL_BITS, 2 << BITS) states (
        .clk, .write(valid[8]), .write_address(spare),
        .write_data(
            {count_8, baseline_8, rest_8, size_8, decay_8, recent_8, spike_8, age_8, drift_8}),
        .read(read || sample_valid),
        .read_address({bank, read ? read_channel[BITS-1:0] : sample_channel[BITS-1:0]}),
        .read_data({clean, stored}));
    sm_ram #(256, 2 << BITS) histories (
        .clk, .write(valid[8]), .write_address(spare),
        .write_data({afresh ? 240'd0 : history[239:0], filtered_8}), .read(read || valid[7]),
        .read_address({bank, read ? read_channel[BITS-1:0] : channel_7[BITS-1:0]}),
        .read_data(history));

    assign hidden = hides(stored[13:5]);
    assign recovering = stored[13:5] != 0;
endmodule
