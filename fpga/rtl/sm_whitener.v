// A site's whitener: one wire's 16 taps each cycle, for one output after another.
// The sample comes at cycle 6, counted from the last wire's taps, and its square at 7.

`default_nettype none
`include "registers.vh"

module sm_whitener (
    input wire clk,
    input wire enable,
    input wire [255:0] history_0,
    input wire [255:0] weights_0,
    input wire first_wire_3,
    input wire [4:0] shift_4,
    input wire signed [11:0] tail_5,  // what is left of the last spike
    output reg signed [10:0] white_6,
    output reg [19:0] square_7
);
    (* mem2reg *) reg signed [31:0] products_1[0:15], quarters_2[0:3];
    reg signed [31:0] wire_sum_3, sum_4, halves_5;
    wire signed [31:0] value_5 = ((halves_5 + 1) >>> 1) - tail_5;
    integer i;

    always @(posedge clk)
        if (enable) begin
            for (i = 0; i < 16; i = i + 1)
                products_1[i] <= $signed(history_0[16*i+:16]) * $signed(weights_0[16*i+:16]);
            for (i = 0; i < 4; i = i + 1)
                quarters_2[i] <= (products_1[4*i] + products_1[4*i+1]) +
                                 (products_1[4*i+2] + products_1[4*i+3]);
            wire_sum_3 <= (quarters_2[0] + quarters_2[1]) + (quarters_2[2] + quarters_2[3]);
            sum_4 <= (first_wire_3 ? 0 : sum_4) + wire_sum_3;
            halves_5 <= sum_4 >>> shift_4 - 5'd1;
            white_6 <= value_5 > `SM_WHITE_LIMIT ? `SM_WHITE_LIMIT :
                       value_5 < -`SM_WHITE_LIMIT ? -`SM_WHITE_LIMIT : value_5;
            square_7 <= white_6 * white_6;
        end
endmodule
