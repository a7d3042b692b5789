// AXI-Lite as single reads and writes. It never waits for the core, so it cannot hang the bus.

`default_nettype none

module sm_axi_lite (
    input wire clk,
    input wire reset,
    input wire [7:0] s_axi_awaddr,
    input wire s_axi_awvalid,
    output wire s_axi_awready,
    input wire [31:0] s_axi_wdata,
    input wire [3:0] s_axi_wstrb,
    input wire s_axi_wvalid,
    output wire s_axi_wready,
    output reg [1:0] s_axi_bresp,
    output reg s_axi_bvalid,
    input wire s_axi_bready,
    input wire [7:0] s_axi_araddr,
    input wire s_axi_arvalid,
    output wire s_axi_arready,
    output reg [31:0] s_axi_rdata,
    output wire [1:0] s_axi_rresp,
    output reg s_axi_rvalid,
    input wire s_axi_rready,

    output reg write,
    output reg [7:0] write_address,
    output reg [31:0] write_data,
    output reg read,
    output reg [7:0] read_address,
    input wire [31:0] read_data
);
    localparam OKAY = 0, SLAVE_ERROR = 2;

    reg takes_write;
    assign {s_axi_awready, s_axi_wready} = {2{takes_write}};
    assign s_axi_arready = !read && !s_axi_rvalid;
    assign s_axi_rresp = OKAY;

    always @(posedge clk) begin
        takes_write <= s_axi_awvalid && s_axi_wvalid && !takes_write && !s_axi_bvalid;
        write <= takes_write && &s_axi_wstrb;  // a part of a command must not pass for a whole one
        if (s_axi_bready) s_axi_bvalid <= 0;
        if (takes_write) begin
            {write_address, write_data, s_axi_bvalid} <= {s_axi_awaddr, s_axi_wdata, 1'b1};
            s_axi_bresp <= &s_axi_wstrb ? OKAY : SLAVE_ERROR;
        end

        read <= s_axi_arvalid && s_axi_arready;
        if (s_axi_arready) read_address <= s_axi_araddr;
        if (s_axi_rready) s_axi_rvalid <= 0;
        if (read) {s_axi_rvalid, s_axi_rdata} <= {1'b1, read_data};
        if (reset) {takes_write, write, s_axi_bvalid, read, s_axi_rvalid} <= 0;
    end
endmodule
