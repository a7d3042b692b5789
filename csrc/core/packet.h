/* The Digital Lynx packet: one sample of every channel, as 32-bit words. */
#pragma once
#include <stddef.h>
#include <stdint.h>

enum sm_packet_word {
    SM_WORD_STX = 0,
    SM_WORD_ID = 1,
    SM_WORD_SIZE = 2, /* channels + SM_PACKET_EXTRAS; not a byte count */
    SM_WORD_TIME_HIGH = 3,
    SM_WORD_TIME_LOW = 4,
    SM_WORD_TTL = 6,
    SM_WORD_SAMPLES = 17 /* after the samples, the XOR of all earlier words */
};

enum {
    SM_PACKET_STX = 2048,
    SM_PACKET_ID = 1,
    SM_PACKET_EXTRAS = 10,
    SM_PACKET_OVERHEAD_WORDS = 18,
    SM_BOARD_CHANNELS = 32,
    SM_MAX_CHANNELS = 512,
    SM_MAX_PACKET_WORDS = 530
};

/* One instant of the recording, whichever source it came from. */
struct sm_sample {
    uint64_t timestamp_us;
    const int32_t *counts;
    uint32_t channels;
    uint32_t ttl;
};

struct sm_kernels;

/* Check a packet in either byte order; the older order is corrected in place. 0 if it is bad. */
int sm_packet_parse(const struct sm_kernels *kernels, uint32_t *words, size_t bytes,
                    struct sm_sample *sample);
/* The same, but it need not hold whole boards, as a test bench's may not. */
int sm_packet_parse_any(const struct sm_kernels *kernels, uint32_t *words, size_t bytes,
                        struct sm_sample *sample);
