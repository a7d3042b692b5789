#include "core/packet.h"

#include "core/kernels.h"

/* Amplifiers from before 2012 swap the bytes of each 16-bit half. */
static uint32_t swap_halves(uint32_t word)
{
    return (word & 0x00ff00ffu) << 8 | (word >> 8 & 0x00ff00ffu);
}

int sm_packet_parse_any(const struct sm_kernels *kernels, uint32_t *words, size_t bytes,
                        struct sm_sample *sample)
{
    size_t count = bytes / sizeof *words;
    if (bytes % sizeof *words || count <= SM_PACKET_OVERHEAD_WORDS || count > SM_MAX_PACKET_WORDS)
        return 0;
    uint32_t channels = (uint32_t)count - SM_PACKET_OVERHEAD_WORDS;
    if (kernels->xor_words(words, (uint32_t)count))
        return 0;
    if (words[SM_WORD_STX] == swap_halves(SM_PACKET_STX))
        for (size_t i = 0; i < count; i++)
            words[i] = swap_halves(words[i]);
    if (words[SM_WORD_STX] != SM_PACKET_STX || words[SM_WORD_ID] != SM_PACKET_ID ||
        words[SM_WORD_SIZE] != channels + SM_PACKET_EXTRAS)
        return 0;
    sample->timestamp_us = (uint64_t)words[SM_WORD_TIME_HIGH] << 32 | words[SM_WORD_TIME_LOW];
    sample->counts = (const int32_t *)words + SM_WORD_SAMPLES;
    sample->channels = channels;
    sample->ttl = words[SM_WORD_TTL];
    return 1;
}

int sm_packet_parse(const struct sm_kernels *kernels, uint32_t *words, size_t bytes,
                    struct sm_sample *sample)
{
    return sm_packet_parse_any(kernels, words, bytes, sample) &&
           sample->channels % SM_BOARD_CHANNELS == 0;
}
