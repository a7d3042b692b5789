/* fuzz_packets KERNELS ROUNDS: damaged packets through the parser and the stream's bookkeeping,
 * checked against a byte-by-byte reading. With -DLIBFUZZER, libFuzzer supplies the packets. */
#undef NDEBUG
#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "core/detector.h"
#include "core/packet.h"
#include "core/stream.h"

static const struct sm_kernels *kernels;
static struct sm_stream stream;

static uint32_t word_at(const uint8_t *data, size_t index, int old_order)
{
    uint32_t word = 0;
    for (int byte = 0; byte < 4; byte++)
        word |= (uint32_t)data[4 * index + (size_t)(byte ^ old_order)] << 8 * byte;
    return word;
}

static int is_good(const uint8_t *data, size_t bytes, int old_order)
{
    if (bytes < 200 || bytes > 2120 || (bytes - 72) % 128)
        return 0;
    uint32_t check = 0;
    for (size_t i = 0; i < bytes / 4; i++)
        check ^= word_at(data, i, old_order);
    return !check && word_at(data, 0, old_order) == 2048 && word_at(data, 1, old_order) == 1 &&
           word_at(data, 2, old_order) == bytes / 4 - 8;
}

static int check(const uint8_t *data, size_t bytes)
{
    uint32_t *words = malloc(bytes ? bytes : 1); /* exact, so that the sanitizer sees an overrun */
    memcpy(words, data, bytes);
    struct sm_sample sample;
    int accepted = sm_packet_parse(kernels, words, bytes, &sample);
    int old_order = is_good(data, bytes, 1);
    assert(accepted == (old_order || is_good(data, bytes, 0)));
    if (accepted) {
        assert(sample.channels == (bytes - 72) / 4 && sample.ttl == word_at(data, 6, old_order));
        assert(sample.timestamp_us ==
               ((uint64_t)word_at(data, 3, old_order) << 32 | word_at(data, 4, old_order)));
        for (uint32_t i = 0; i < sample.channels; i++)
            assert((uint32_t)sample.counts[i] == word_at(data, 17 + i, old_order));
        sm_stream_advance(&stream, sample.timestamp_us, sample.channels, 31250);
        sm_stream_rate_differs(&stream, 31250);
        assert(stream.counts.lost < UINT64_MAX / 2); /* a late packet never takes it below 0 */
    }
    free(words);
    return accepted;
}

static void mend_check_word(uint32_t *words, size_t count)
{
    words[count - 1] = 0;
    for (size_t i = 0; i + 1 < count; i++)
        words[count - 1] ^= words[i];
}

enum { ROOM_WORDS = 600 };

#ifdef LIBFUZZER
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t bytes)
{
    uint32_t words[ROOM_WORDS];
    kernels = sm_kernels_find(bytes && data[bytes - 1] & 1 ? "scalar" : NULL);
    check(data, bytes);
    if (bytes >= 4 && bytes <= sizeof words) {
        memcpy(words, data, bytes);
        mend_check_word(words, bytes / 4);
        check((const uint8_t *)words, bytes);
    }
    return 0;
}
#else
static uint32_t below(uint64_t limit)
{
    static uint64_t state = 1;
    state = state * 6364136223846793005u + 1442695040888963407u;
    return (uint32_t)((state >> 32) % limit);
}

static uint32_t any_word(void)
{
    static const uint32_t odd[] = {0, 1, 8, 42, 2048, 0x7fffffff, 0x80000000, 0xffffffff};
    return below(2) ? odd[below(8)] : below(1ull << 32);
}

int main(int argc, char **argv)
{
    if (argc != 3 || !(kernels = sm_kernels_find(argv[1])))
        return 2;
    long rounds = atol(argv[2]), accepted = 0;
    uint64_t time_us = 0;
    uint32_t channels = 32, words[ROOM_WORDS] = {0};
    for (long round = 0; round < rounds; round++) {
        if (!below(200) || channels % 32)
            channels = below(4) ? 32 * below(18) : below(560);
        time_us += below(8) ? 31 : below(20) ? (uint64_t)below(4000) - 2000 : below(2100000);
        if (!below(500))
            time_us = (uint64_t)any_word() << 32 | any_word();
        size_t count = channels + 18, bytes = 4 * count;
        uint32_t opening[] = {2048, 1, channels + 10, (uint32_t)(time_us >> 32), (uint32_t)time_us};
        memcpy(words, opening, sizeof opening);
        words[5 + below(count - 5)] = any_word();
        if (!below(8))
            words[below(5)] = any_word();
        mend_check_word(words, count);
        uint8_t *data = (uint8_t *)words;
        for (size_t i = 0, swapped = below(2) * bytes; i < swapped; i += 2) {
            uint8_t first = data[i];
            data[i] = data[i + 1], data[i + 1] = first;
        }
        if (!below(8))
            data[below(bytes)] ^= (uint8_t)(1 << below(8));
        if (!below(8))
            bytes = below(2) ? below(sizeof words) : bytes + below(9) - 4;
        accepted += check(data, bytes);
    }
    printf("%ld\n", accepted);
    return 0;
}
#endif
