// A block RAM. The data comes one cycle after the address, and holds until the next read.

`default_nettype none

module sm_ram #(
    parameter WIDTH = 32,
    parameter DEPTH = 512
) (
    input wire clk,
    input wire write,
    input wire [$clog2(DEPTH)-1:0] write_address,
    input wire [WIDTH-1:0] write_data,
    input wire read,
    input wire [$clog2(DEPTH)-1:0] read_address,
    output reg [WIDTH-1:0] read_data
);
    // No word is read while it is written.
    (* no_rw_check *) reg [WIDTH-1:0] words[0:DEPTH-1];

    always @(posedge clk) begin
        if (read) read_data <= words[read_address];
        if (write) words[write_address] <= write_data;
    end
endmodule
