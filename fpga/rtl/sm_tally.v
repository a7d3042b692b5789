// Count what became of the packets. A gap takes a division, which the matchers do not wait for.

`default_nettype none

module sm_tally (
    input wire clk,
    input wire reset,
    input wire [17:0] period_ns,
    input wire whole,
    input wire broken,
    input wire first,  // no packet came before
    input wire restart,
    input wire stale,
    input wire pause,
    input wire next,
    input wire [19:0] distance_us,
    output wire busy,

    output reg noticed_loss,
    output reg [17:0] missing,
    output reg [31:0] packets,
    output reg [31:0] invalid,
    output reg [31:0] lost,
    output reg [31:0] duplicates,
    output reg [31:0] reordered,
    output reg [31:0] pauses,
    output reg [31:0] restarts
);
    localparam IDLE = 0, DIVIDE = 1, COUNT = 2, SHIFT = 3, BITS = 30;

    reg [1:0] state;
    reg [63:0] arrived;  // bit n: the sample n periods before the newest
    reg [BITS-1:0] periods;  // the dividend leaves at the top as the quotient enters
    reg [17:0] remainder;
    reg [6:0] rounds;

    wire [18:0] trial = {remainder, periods[BITS-1]};
    wire fits = trial >= period_ns;
    assign busy = state != IDLE || noticed_loss;

    always @(posedge clk) begin
        noticed_loss <= 0;
        if (broken) invalid <= invalid + 1;
        case (state)
            IDLE:
            if (whole) begin
                packets <= packets + 1;
                restarts <= restarts + (restart && !first);
                pauses <= pauses + pause;
                periods <=
                    (distance_us << 10) - (distance_us << 4) - (distance_us << 3) + period_ns[17:1];
                {remainder, rounds} <= BITS;
                if (restart || pause) arrived <= ~64'd0;
                else if (next) arrived <= {arrived, 1'b1};
                else state <= DIVIDE;
            end
            DIVIDE: begin
                periods <= {periods, fits};
                remainder <= fits ? trial - period_ns : trial;
                rounds <= rounds - 1;
                if (rounds == 1) state <= COUNT;
            end
            COUNT:
            if (!stale) begin
                if (periods > 1) {lost, noticed_loss} <= {lost + periods - 32'd1, 1'b1};
                missing <= periods - 1;
                rounds <= periods > 64 ? 64 : periods;
                state <= SHIFT;
            end else begin
                if (periods < 64 && arrived[periods[5:0]]) duplicates <= duplicates + 1;
                else reordered <= reordered + 1;
                if (periods < 64 && !arrived[periods[5:0]]) begin
                    arrived <= arrived | 64'd1 << periods[5:0];
                    lost <= lost - 1;
                end
                state <= IDLE;
            end
            default: begin
                arrived <= rounds == 0 ? arrived | 1 : arrived << 1;
                rounds <= rounds - 1;
                if (rounds == 0) state <= IDLE;
            end
        endcase
        if (reset) begin
            {state, noticed_loss, packets, invalid, lost} <= 0;
            {duplicates, reordered, pauses, restarts} <= 0;
        end
    end
endmodule
