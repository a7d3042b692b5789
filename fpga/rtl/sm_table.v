// One table of the plan, in two banks. The core reads one; the host writes and checks the other.

`default_nettype none
`include "registers.vh"

module sm_table #(
    parameter ID = 0,
    parameter WIDTH = 32,
    parameter DEPTH = 2,
    parameter REGISTERED = 0  // a block RAM, whose entry comes one cycle after the index
) (
    input wire clk,
    input wire bank,
    input wire read,
    input wire [$clog2(DEPTH)-1:0] index,
    output wire [WIDTH-1:0] entry,

    input wire [`CURSOR_BITS-1:0] cursor,
    input wire store,
    input wire fetching,  // `entry` is then the one at the cursor; only while the core is idle
    input wire [WIDTH-1:0] stage
);
    localparam BITS = $clog2(DEPTH);

    wire chosen = cursor[`CURSOR_TABLE] == ID && cursor[`CURSOR_INDEX] < DEPTH;
    wire [BITS:0] spare = {!bank, cursor[BITS-1:0]};
    wire [BITS:0] address = fetching && chosen ? spare : {bank, index};

    generate
        if (REGISTERED) begin : block
            sm_ram #(WIDTH, 2 << BITS) ram (
                .clk, .write(store && chosen), .write_address(spare), .write_data(stage),
                .read(read || fetching), .read_address(address), .read_data(entry));
        end else begin : distributed
            (* ram_style = "distributed" *) reg [WIDTH-1:0] entries[0:(2<<BITS)-1];
            always @(posedge clk) if (store && chosen) entries[spare] <= stage;
            assign entry = entries[address];
        end
    endgenerate
endmodule
