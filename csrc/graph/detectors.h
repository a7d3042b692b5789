/* Processors that find something in a signal. Each enum is the order of a processor's states. */
#pragma once
#include "graph/flow.h"

/* A running mean and mean absolute deviation, which learn fast at first. */
struct sm_moments {
    double mean, deviation;
    uint64_t burn_in, seen;
};

struct sm_stats {
    struct sm_moments moments;
    double weight;
    double outlier_z, half_life; /* beyond outlier_z deviations, the weight halves this often */
};

enum sm_surge_state {
    SM_SURGE_THRESHOLD_DEV,
    SM_SURGE_SMOOTH_S,
    SM_SURGE_LOCKOUT_MS,
    SM_SURGE_STREAM_EVENTS,
    SM_SURGE_STREAM_STATISTICS,
    SM_SURGE_THRESHOLD,
    SM_SURGE_MEAN,
    SM_SURGE_DEVIATION,
    SM_SURGE_DETECTED,
    SM_SURGE_ENABLED
};

/* Ripples and bursts: a value that strays far from its running mean. Outputs events, statistics. */
struct sm_surge {
    struct sm_moments moments;
    double rate_hz, previous;
    uint64_t locked; /* samples */
    uint32_t binned; /* its input is a rate, whose bin may change */
    uint32_t squared, text, factor, skipped;
};

enum sm_level_state { SM_LEVEL_THRESHOLD, SM_LEVEL_UPSLOPE, SM_LEVEL_BLOCK };

struct sm_level {
    double *previous;
    uint32_t text, started;
    uint64_t blocked;
};

enum sm_spikes_state { SM_SPIKES_THRESHOLD, SM_SPIKES_LIFETIME };
enum { SM_SPIKE_CHANNELS = 8 };

/* Outputs spikes, events. */
struct sm_spikes {
    double sign;
    uint32_t packets; /* of input, for one of output */
    uint32_t one_text, many_text;

    uint32_t taken, peaked; /* a mask */
    uint64_t countdown, timestamp;
    struct sm_header first;
    double threshold, lifetime;
    double previous[SM_SPIKE_CHANNELS], slopes[SM_SPIKE_CHANNELS], amplitudes[SM_SPIKE_CHANNELS];
};

enum sm_mua_state { SM_MUA_BIN_MS, SM_MUA_RATE };
enum { SM_MUA_LEAD = 4096 }; /* buffers by which one slot may be ahead of another */

struct sm_mua_buffer {
    uint64_t serial_number;
    uint32_t spikes, slots;
};

/* Its row is the rate in Hz, the count, and the bin in ms. */
struct sm_mua {
    double buffer_ms, bin_ms;
    uint32_t slots, buffers, spikes;
    struct sm_mua_buffer open[SM_MUA_LEAD];
};

void sm_stats_take(struct sm_processor *processor, const struct sm_input *input);
void sm_surge_take(struct sm_processor *processor, const struct sm_input *input);
void sm_level_take(struct sm_processor *processor, const struct sm_input *input);
void sm_spikes_take(struct sm_processor *processor, const struct sm_input *input);
void sm_mua_take(struct sm_processor *processor, const struct sm_input *input);
