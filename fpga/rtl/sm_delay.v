// A value, some cycles later.

`default_nettype none

module sm_delay #(
    parameter WIDTH = 1,
    parameter CYCLES = 2
) (
    input wire clk,
    input wire enable,
    input wire [WIDTH-1:0] now,
    output wire [WIDTH-1:0] later
);
    (* mem2reg *) reg [WIDTH-1:0] stages[1:CYCLES];
    integer i;

    always @(posedge clk)
        if (enable) begin
            stages[1] <= now;
            for (i = 2; i <= CYCLES; i = i + 1) stages[i] <= stages[i-1];
        end
    assign later = stages[CYCLES];
endmodule
