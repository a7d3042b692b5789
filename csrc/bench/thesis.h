/* The published envelope matcher (the thesis's Algorithm 1), for `spikematch bench` to measure. */
#pragma once
#include "core/image.h"

struct sm_thesis_window {
    int32_t samples[SM_BAND_SAMPLES];
    uint32_t channel, filled;
};

struct sm_thesis {
    const struct sm_band *bands; /* `templates` of them for each window */
    struct sm_thesis_window *windows;
    uint32_t templates, window_count;
    uint32_t threshold; /* samples inside the band, of 32 */
    uint64_t matches;
};

/* Take one sample of every channel. Returns the last window that matched, or -1. */
int sm_thesis_match(struct sm_thesis *thesis, const int32_t *counts);
void sm_thesis_scan(struct sm_thesis *thesis, const int32_t *counts, size_t samples,
                    uint32_t channels);
