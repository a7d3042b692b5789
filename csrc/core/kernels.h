/* The loops that are worth vectorising. Every set gives the same bits. */
#pragma once
#include "core/image.h"

struct sm_kernels {
    const char *name;
    uint32_t (*xor_words)(const uint32_t *words, uint32_t count);
    /* Whether any watched channel is saturated, or further from its baseline than its jump. */
    int (*any_jump)(const int32_t *counts, const int32_t *baselines, const int32_t *jumps,
                    uint32_t channels);
    /* One sample of a multiple of 16 channels. Returns the sum of the filtered values. */
    int32_t (*highpass)(const int32_t *counts, int32_t *baselines, int16_t *filtered,
                        uint32_t channels, uint32_t shift);
    /* The whitener's four sums over the last samples of four wires, oldest first. */
    void (*whiten)(const int16_t *whitener, const int16_t *recent, int32_t sums[SM_WIRES]);
    /* Move a block's first `depth` scores one tap on, adding the evidence of one whitened sample.
     * Gives each row's best score, and returns the best of those. */
    int32_t (*advance)(const struct sm_row_block *block, int32_t (*scores)[SM_BLOCK_ROWS],
                       uint32_t depth, const int16_t white[SM_WIRES], int32_t energy,
                       int32_t best[SM_BLOCK_ROWS]);
    /* The bounds that a window meets in each band, or 0 if fewer than the threshold.
     * Returns whether any band reached it. */
    int (*meet_bands)(const struct sm_band *bands, uint32_t count, const int32_t *window,
                      uint32_t threshold, uint8_t *met);
    int64_t (*fir)(const int16_t *taps, const int32_t *window, uint32_t count);
};

/* NULL where the CPU lacks the instructions. */
const struct sm_kernels *sm_scalar_kernels(void);
const struct sm_kernels *sm_avx2_kernels(void);
const struct sm_kernels *sm_neon_kernels(void);

static inline int32_t sm_clamp(int32_t value, int32_t low, int32_t high)
{
    return value < low ? low : value > high ? high : value;
}

static inline int32_t sm_clamp_count(int32_t count)
{
    return sm_clamp(count, -SM_COUNT_LIMIT, SM_COUNT_LIMIT);
}

enum {
    SM_HIGHPASS_DROP = SM_BASELINE_BITS + SM_FILTERED_BITS,
    SM_HIGHPASS_ROUND = 1 << (SM_HIGHPASS_DROP - 1)
};
