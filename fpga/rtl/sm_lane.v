// One tap of a row. It takes the state of the tap before it, and gives its own 4 cycles later:
// a score with one more term, or else the sample moved on, with its bounds met or its product.

`default_nettype none
`include "registers.vh"

module sm_lane (
    input wire clk,
    input wire [3:0] valid,
    input wire [1:0] kind_0,
    input wire [1:0] kind_2,
    input wire [47:0] tap_0,  // four wires of a template, two bounds, or a coefficient
    input wire signed [31:0] previous_0,
    input wire [43:0] white_0,
    input wire [22:0] energy_1,
    output reg signed [31:0] state_4,
    output reg signed [39:0] term_3
);
    function automatic signed [11:0] miss(input integer place);
        miss = kind_0 != `KIND_EARLY ? 0 : $signed(white_0[11*place+:11]) - $signed(tap_0[12*place+:12]);
    endfunction

    wire signed [23:0] sample_0 = previous_0, low_0 = tap_0[23:0], high_0 = tap_0[47:24];
    reg signed [23:0] left_1;
    reg signed [15:0] right_1;
    reg signed [11:0] miss1_1, miss2_1, miss3_1;
    reg signed [39:0] product_2;
    reg [21:0] square1_2, square2_2, square3_2;
    reg [23:0] squares_3;
    reg signed [31:0] state_1, state_2, state_3;
    reg [1:0] inside_1, met_2;

    always @(posedge clk) begin
        if (valid[0]) begin
            left_1 <= kind_0 == `KIND_FIR ? sample_0 : miss(0);
            right_1 <= kind_0 == `KIND_FIR ? low_0 : miss(0);
            {miss1_1, miss2_1, miss3_1} <= {miss(1), miss(2), miss(3)};
            inside_1 <= {sample_0 > low_0, sample_0 <= high_0};
            state_1 <= previous_0;
        end
        if (valid[1]) begin
            product_2 <= left_1 * right_1;
            square1_2 <= miss1_1 * miss1_1;
            square2_2 <= miss2_1 * miss2_1;
            square3_2 <= miss3_1 * miss3_1;
            met_2 <= inside_1[0] + inside_1[1];
            state_2 <= state_1 + energy_1;
        end
        if (valid[2]) begin
            squares_3 <= square1_2 + square2_2 + square3_2;
            state_3 <= state_2 - (kind_2 == `KIND_EARLY ? product_2[21:0] : 0);
            term_3 <= kind_2 == `KIND_FIR ? product_2 : met_2;
        end
        if (valid[3]) state_4 <= state_3 - squares_3;
    end
endmodule
