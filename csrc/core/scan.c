#include "core/scan.h"

#include "core/image.h"

static void collect(void *context, const struct sm_match *match)
{
    struct sm_scan *scan = context;
    scan->matches[scan->count] = *match;
    scan->matches[scan->count++].timestamp_us = scan->sample;
}

size_t sm_scan_samples(struct sm_scan *scan, struct sm_detector *detector, const int32_t *counts,
                       size_t samples, uint32_t channels)
{
    int32_t padded[SM_MAX_CHANNELS] = {0};
    struct sm_sample sample = {.counts = padded, .channels = (channels + 15) & ~15u};
    size_t done = 0;
    for (; done < samples && scan->capacity - scan->count >= SM_MAX_NODES; done++, scan->sample++) {
        for (uint32_t i = 0; i < channels; i++)
            padded[i] = *counts++;
        sample.timestamp_us = scan->sample * scan->period_ns / 1000;
        if (sm_detector_accept(detector, &sample) != SM_RECEIVED)
            continue;
        sm_detector_match(detector, collect, scan);
        sm_detector_prepare(detector);
    }
    return done;
}
