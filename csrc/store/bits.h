/* Spikes as bits. A row of 32-bit words is one time bin; neuron n is bit n % 32 of word n / 32. */
#pragma once
#include <stddef.h>
#include <stdint.h>

/* Set each spike's bit. Returns the place of the first that lies outside the rows, or `count`. */
size_t sm_bits_encode(uint32_t *rows, size_t bins, size_t words, const int64_t *times_us,
                      const int64_t *neurons, size_t count, int64_t start_us, int64_t bin_us);
uint64_t sm_bits_count(const uint32_t *words, size_t count);
/* In order of time. Returns how many it wrote. */
size_t sm_bits_decode(const uint32_t *rows, size_t bins, size_t words, int64_t *spike_bins,
                      int64_t *neurons, size_t room);

struct sm_pattern {
    const uint32_t *rows; /* [bins][words] */
    const uint32_t *mask; /* the neurons that count, or none for all */
    size_t bins, words;
};

/* Count each row's spikes within the mask, and add to `shared[i]` those that the rows have in common
 * with the pattern laid from row `first + i` on. `first` may be negative, and the pattern may
 * overhang, so that a stream can be given piece by piece. */
void sm_bits_compare(const struct sm_pattern *pattern, const uint32_t *rows, size_t bins,
                     size_t stride, int64_t *spikes, int64_t *shared, int64_t first, size_t places);
