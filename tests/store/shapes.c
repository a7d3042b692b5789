/* Every small shape, in memory of exactly its size, against a count of one bit at a time. */
#include <assert.h>
#include <stdlib.h>

#include "store/bits.h"

static uint32_t *random_words(size_t count)
{
    uint32_t *words = malloc(count * sizeof *words);
    for (size_t i = 0; i < count; i++)
        words[i] = (uint32_t)(mrand48() & mrand48());
    return words;
}

static int64_t in_both(const uint32_t *one, const uint32_t *other, size_t words)
{
    int64_t count = 0;
    for (size_t bit = 0; bit < 32 * words; bit++)
        count += (one[bit / 32] & other[bit / 32]) >> bit % 32 & 1;
    return count;
}

static void compare(const uint32_t *rows, size_t bins, size_t words, size_t span)
{
    uint32_t *wanted = random_words(span * words), *mask = random_words(words);
    size_t places = bins + span - 1;
    int64_t *spikes = malloc(bins * sizeof *spikes), *shared = calloc(places, sizeof *shared);
    struct sm_pattern pattern = {wanted, mask, span, words};
    sm_bits_compare(&pattern, rows, bins, words, spikes, shared, 1 - (int64_t)span, places);
    for (size_t bin = 0; bin < bins; bin++) {
        assert(spikes[bin] == in_both(rows + bin * words, mask, words));
        for (size_t k = 0; k < span; k++)
            shared[bin + span - 1 - k] -= in_both(rows + bin * words, wanted + k * words, words);
    }
    for (size_t place = 0; place < places; place++)
        assert(shared[place] == 0);
    free(wanted), free(mask), free(spikes), free(shared);
}

static void go_there_and_back(const uint32_t *rows, size_t bins, size_t words)
{
    size_t count = sm_bits_count(rows, bins * words);
    int64_t *times = malloc(count * sizeof *times), *neurons = malloc(count * sizeof *neurons);
    uint32_t *again = calloc(bins * words, sizeof *again);
    assert(sm_bits_decode(rows, bins, words, times, neurons, count) == count);
    assert(sm_bits_encode(again, bins, words, times, neurons, count, 0, 1) == count);
    for (size_t i = 0; i < bins * words; i++)
        assert(again[i] == rows[i]);
    assert(sm_bits_encode(again, bins, words, times, neurons, count, INT64_MIN, 1) == 0);
    free(times), free(neurons), free(again);
}

int main(void)
{
    for (size_t words = 1; words < 140; words++)
        for (size_t bins = 1; bins < 5; bins++) {
            uint32_t *rows = random_words(bins * words);
            go_there_and_back(rows, bins, words);
            for (size_t span = 1; span < 7; span++)
                compare(rows, bins, words, span);
            free(rows);
        }
}
