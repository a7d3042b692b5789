// One TTL line. It keeps its own width and interval, whatever it is asked: the proof rests on this.

`default_nettype none

module sm_line (
    input wire clk,
    input wire reset,
    input wire tick,  // each microsecond
    input wire on_tick,  // in a replay, everything happens at a tick
    input wire allowed,
    input wire cancel,

    input wire configure,  // ignored once the line has been used
    input wire [23:0] new_width_us,
    input wire [31:0] new_interval_us,

    input wire load,
    input wire [23:0] delay_us,
    input wire [8:0] pulses,
    input wire [23:0] period_us,

    output reg high,
    output reg pending,
    output wire too_soon,
    output wire resting,
    output wire rises,
    output wire dropped
);
    reg used;
    reg partial;  // the microsecond in which it rose does not count, so that nothing is cut short
    reg [23:0] width_us, train_period_us;
    reg [31:0] interval_us;
    // These count down by counting their complements up, which needs no LUT before the carry chain.
    reg [23:0] not_high_us, not_wait_us;
    reg [31:0] not_rest_us;
    wire [23:0] high_us = ~not_high_us, wait_us = ~not_wait_us;
    wire [31:0] rest_us = ~not_rest_us;
    reg [8:0] left;

    wire counts = tick && !partial;
    wire may = allowed && !cancel && !high && width_us != 0;
    wire accepts = load && may && !pending && !too_soon && !configure;
    wire due = pending && counts && wait_us == 1;
    wire [8:0] wanted = accepts ? pulses : left;

    assign too_soon = rest_us > delay_us;
    assign resting = rest_us != 0;
    assign rises = accepts ? delay_us == 0 : due && may;
    assign dropped = (load && !accepts) || (pending && (!allowed || cancel || (due && high)));

    always @(posedge clk) begin
        if (configure && !used) {width_us, interval_us} <= {new_width_us, new_interval_us};
        if (tick) partial <= 0;
        if (counts) begin
            if (high) not_high_us <= not_high_us + 1;
            if (high_us == 1) high <= 0;
            if (resting) not_rest_us <= not_rest_us + 1;
            if (pending) not_wait_us <= not_wait_us + 1;
        end
        if (accepts) begin
            {used, pending, left, train_period_us} <= {2'b11, pulses, period_us};
            not_wait_us <= ~delay_us;
        end
        if (rises) begin
            {high, not_high_us, not_rest_us} <= {1'b1, ~width_us, ~interval_us};
            partial <= accepts && !on_tick;
            not_wait_us <= ~(accepts ? period_us : train_period_us);
            left <= wanted - 1;
            pending <= wanted > 1;
        end
        if (!allowed || cancel || (due && high)) pending <= 0;
        if (!allowed) high <= 0;
        if (reset) {used, partial, high, pending, width_us, not_rest_us} <= {28'd0, ~32'd0};
    end

`ifdef FORMAL
    `include "line_properties.vh"
`endif
endmodule
