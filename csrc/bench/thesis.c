#include "bench/thesis.h"

#include <string.h>

/* Plain on purpose, and at the level that a plain program is built with. */
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC optimize("O2")
#endif

int sm_thesis_match(struct sm_thesis *thesis, const int32_t *counts)
{
    int matched = -1;
    for (uint32_t j = 0; j < thesis->window_count; j++) {
        struct sm_thesis_window *window = thesis->windows + j;
        memmove(window->samples, window->samples + 1, sizeof window->samples - sizeof(int32_t));
        window->samples[SM_BAND_SAMPLES - 1] = counts[window->channel];
        if (window->filled < SM_BAND_SAMPLES && ++window->filled < SM_BAND_SAMPLES)
            continue;
        for (uint32_t i = 0; i < thesis->templates; i++) {
            const struct sm_band *band = thesis->bands + j * thesis->templates + i;
            uint32_t inside = 0;
            for (int k = 0; k < SM_BAND_SAMPLES; k++)
                if (band->low[k] < window->samples[k] && window->samples[k] < band->high[k])
                    inside++;
            if (inside >= thesis->threshold) {
                matched = (int)j;
                thesis->matches++;
                window->filled = 0;
                break;
            }
        }
    }
    return matched;
}

void sm_thesis_scan(struct sm_thesis *thesis, const int32_t *counts, size_t samples,
                    uint32_t channels)
{
    for (size_t sample = 0; sample < samples; sample++)
        sm_thesis_match(thesis, counts + sample * channels);
}
