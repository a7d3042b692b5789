// Payloads that the processor forwards by DMA, any number in one transfer. Each comes after its
// length in bytes and a time in microseconds: its lateness, or in a replay the step before it.

`default_nettype none

module sm_deframer (
    input wire clk,
    input wire reset,
    input wire replay,

    input wire [31:0] s_tdata,
    input wire s_tvalid,
    output wire s_tready,
    input wire s_tlast,

    output reg [31:0] time_us,
    output wire wants_step,
    input wire stepped,
    output wire idle,

    output wire [31:0] data,
    output wire valid,
    output wire ends,
    output reg good,
    input wire ready
);
    localparam LENGTH = 0, TIME = 1, STEP = 2, BODY = 3, END = 4;

    reg [2:0] state;
    reg [14:0] words_left;

    assign s_tready = state == LENGTH || state == TIME || (state == BODY && ready);
    assign wants_step = state == STEP;
    assign idle = state == LENGTH;
    assign data = s_tdata;
    assign ends = state == END;
    assign valid = ends || (state == BODY && s_tvalid);

    always @(posedge clk) begin
        case (state)
            LENGTH:
            if (s_tvalid && !s_tlast) begin
                words_left <= s_tdata[15:2] + |s_tdata[1:0];
                good <= s_tdata[1:0] == 0;
                state <= TIME;
            end
            TIME:
            if (s_tvalid) begin
                time_us <= s_tdata;
                state <= s_tlast || words_left == 0 ? END : replay ? STEP : BODY;
            end
            STEP: if (stepped) state <= BODY;
            BODY:
            if (s_tvalid && ready) begin
                words_left <= words_left - 1;
                if (s_tlast || words_left == 1) state <= END;
                if (s_tlast && words_left != 1) good <= 0;
            end
            default: if (ready) state <= LENGTH;
        endcase
        if (reset) state <= LENGTH;
    end
endmodule
