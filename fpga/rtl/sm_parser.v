// The Digital Lynx packet, in either byte order. Samples go on before the check word has come, so
// whatever takes them must keep its old state until `whole`.

`default_nettype none
`include "registers.vh"

module sm_parser #(
    parameter CHANNELS = 512
) (
    input wire clk,
    input wire reset,
    input wire may_begin,
    output wire busy,

    input wire [31:0] data,
    input wire valid,
    input wire ends,
    input wire good,
    output wire ready,

    output reg [9:0] channels,
    output reg [63:0] timestamp,
    output reg [31:0] ttl,
    output reg looking,  // those three are known, and ten cycles or more remain before a sample
    output reg sample_valid,
    output reg [8:0] sample_channel,
    output reg signed [23:0] sample,
    output reg whole,
    output reg broken
);
    reg [9:0] place;
    reg old_order, sound;
    reg [31:0] check;

    wire [31:0] swapped = {data[23:16], data[31:24], data[7:0], data[15:8]};
    wire signed [31:0] word = old_order ? swapped : data;
    wire [9:0] stated = word - `SM_PACKET_EXTRAS, channel = place - `SM_WORD_SAMPLES;
    wire taken = valid && ready;
    wire complete = place == channels + `SM_PACKET_OVERHEAD_WORDS && sound && good && check == 0;

    assign ready = place != 0 || may_begin;
    assign busy = place != 0 || whole || broken;

    always @(posedge clk) begin
        {sample_valid, whole, broken} <= 0;
        if (taken && ends) begin
            {whole, broken} <= {complete, !complete};
            {place, check, sound, looking} <= 0;
        end else if (taken) begin
            if (place != 1023) place <= place + 1;
            check <= check ^ data;
            case (place)
                `SM_WORD_STX: begin
                    old_order <= swapped == `SM_PACKET_STX;
                    sound <= swapped == `SM_PACKET_STX || data == `SM_PACKET_STX;
                end
                `SM_WORD_ID: sound <= sound && word == `SM_PACKET_ID;
                `SM_WORD_SIZE: begin
                    channels <= stated;
                    sound <= sound && word[31:10] == 0 && stated != 0 && stated <= CHANNELS &&
                             stated % `SM_BOARD_CHANNELS == 0;
                end
                `SM_WORD_TIME_HIGH: timestamp[63:32] <= word;
                `SM_WORD_TIME_LOW: timestamp[31:0] <= word;
                `SM_WORD_TTL: {ttl, looking} <= {word, 1'b1};
                `SM_WORD_SAMPLES - 1: looking <= 0;
                default: ;
            endcase
            sample_valid <= sound && place >= `SM_WORD_SAMPLES && channel < channels;
            sample_channel <= channel;
            sample <= word > `SM_COUNT_LIMIT ? `SM_COUNT_LIMIT :
                      word < -`SM_COUNT_LIMIT ? -`SM_COUNT_LIMIT : word;
        end
        if (reset) {place, check, sound, channels, looking, sample_valid, whole, broken} <= 0;
    end
endmodule
