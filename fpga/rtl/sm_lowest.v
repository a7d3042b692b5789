// The place of the lowest bit that is set.

`default_nettype none

module sm_lowest (
    input wire [31:0] bits,
    output wire [4:0] place
);
    wire [31:0] alone = bits & -bits;
    assign place = {|(alone & 32'hffff0000), |(alone & 32'hff00ff00), |(alone & 32'hf0f0f0f0),
                    |(alone & 32'hcccccccc), |(alone & 32'haaaaaaaa)};
endmodule
