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

/* A spike whose group's marks are in another decoder. A question ends with the mark, which starts
 * at the last. Its answer is the same row, with the density after it. */
enum sm_question_column {
    SM_ASKED_GROUP,
    SM_ASKED_FRAMES,
    SM_ASKED_TRAINING_BIN, /* the bin to learn it in, or SM_NOWHERE */
    SM_ASKED_BIN,
    SM_ASKED_SPEED,
    SM_ANSWERED_KNOWN,
    SM_ANSWERED_STORED,
    SM_ASKED_MARK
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

    struct sm_marks **marks;          /* unless other decoders hold them */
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
/* The costly part of another decoder's spikes, in rows as wide as an answer. Groups are dealt out
 * in turn to `shares` decoders, and these spikes are all of this one's. */
void sm_decoder_answer(struct sm_decoder *decoder, double *rows, uint32_t count, uint32_t shares);
/* Decode the bin that ends `delay_ticks` before this. */
void sm_decoder_update(struct sm_decoder *decoder, uint64_t timestamp);

/* RealtimeDecoder's joint mark intensity. A bin's weight is 1 / its occupancy, or 0.
 * Returns whether the mark was valid. */
int sm_mark_intensity(const struct sm_marks *marks, const double *weights, const double *mark,
                      double *intensity);

/* C only */

/* `sm_decoder_spike` in steps, with `sm_decoder_answer` before the last. A spike goes on if the
 * first gives SM_OUTCOME_WAITING. One that is stale was asked about before a restart. */
enum sm_outcome sm_decoder_admit(struct sm_decoder *decoder, uint32_t group, const double *mark);
void sm_decoder_ask(const struct sm_decoder *decoder, uint64_t timestamp, uint32_t group,
                    const double *mark, double *question);
enum sm_outcome sm_decoder_hear(struct sm_decoder *decoder, uint64_t timestamp,
                                const double *answer, int is_stale);
