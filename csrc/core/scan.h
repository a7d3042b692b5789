/* The detector alone, on an unbroken signal in memory: for learning and evaluating units. */
#pragma once
#include "core/detector.h"

struct sm_scan {
    struct sm_match *matches; /* their timestamps count samples, not microseconds */
    size_t capacity, count;
    uint64_t sample; /* the next one's number */
    uint32_t period_ns;
};

/* Returns the samples done, which are fewer than given if the matches might not fit. */
size_t sm_scan_samples(struct sm_scan *scan, struct sm_detector *detector, const int32_t *counts,
                       size_t samples, uint32_t channels);
