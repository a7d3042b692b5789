/* The clusterless decoder: it learns marks while the animal runs, and turns each time bin's spikes
 * into a posterior over position. spikematch/decoder/reference.py specifies it. */
#pragma once
#include "decoder/posterior.h"

enum { SM_SHARP_SLOTS = 10, SM_NOWHERE = -1 };

enum sm_outcome {
    SM_OUTCOME_WAITING, /* for its time bin */
    SM_OUTCOME_LATE,
    SM_OUTCOME_SMALL,
    SM_OUTCOME_UNKNOWN, /* too few stored marks are like it */
    SM_OUTCOME_INVALID
};

struct sm_waiting_spike {
    uint64_t timestamp;
    uint32_t group, row; /* of `intensities` */
    int32_t animal_bin;
    uint32_t is_sharp;
};

struct sm_decoder_counts {
    uint64_t spikes, stored, used, late, duplicates, small, unknown, invalid, crowded_out, bins;
};

struct sm_decoder {
    uint32_t groups, dimensions, bins;
    uint32_t compatible; /* with RealtimeDecoder, mistakes included */
    uint32_t fewest_near, sharp_bins, coincidence;
    double least_amplitude, near_uv, credible_mass, tick_s;
    uint64_t bin_ticks, delay_ticks;

    struct sm_marks **marks;
    double *occupancy, *spike_counts; /* frames and spikes in each bin, while training */
    double training_s;
    double *firing; /* [group][bin], for the compatible no-spike term */
    struct sm_chain chain;

    int32_t animal_bin;
    uint32_t training;
    uint64_t frame_timestamp;

    /* In order of time. Those past the count hold the free rows. */
    struct sm_waiting_spike *waiting;
    double *intensities;
    uint32_t waiting_count, waiting_room;
    struct sm_decoder_counts counts;

    /* Of the newest spike. */
    double *intensity;
    uint32_t spike_credible, spike_stored;

    /* Of the newest time bin. */
    uint64_t left, right;
    double *likelihood, *posterior, *state_probabilities;
    uint32_t used, likelihood_credible, posterior_credible;
    int32_t sharp_groups[SM_SHARP_SLOTS];
};

/* At the start, and when the clock goes back. What was learned is kept. */
void sm_decoder_restart(struct sm_decoder *decoder);
void sm_decoder_move(struct sm_decoder *decoder, uint64_t timestamp, int32_t bin, int training);
enum sm_outcome sm_decoder_spike(struct sm_decoder *decoder, uint64_t timestamp, uint32_t group,
                                 const double *mark);
/* Decode the bin that ends `delay_ticks` before this. */
void sm_decoder_update(struct sm_decoder *decoder, uint64_t timestamp);

/* RealtimeDecoder's joint mark intensity. A bin's weight is 1 / its occupancy, or 0.
 * Returns whether the mark was valid. */
int sm_mark_intensity(const struct sm_marks *marks, const double *weights, const double *mark,
                      double *intensity);
