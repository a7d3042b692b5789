/* The decoder as processors of a graph. Each enum is the order of a processor's states. */
#pragma once
#include "decoder/rows.h"

/* A source's observations come through one pipe, which keeps their order. A row starts with its
 * kind, and the first three are also the splitter's outputs. */
enum sm_observation { SM_SEEN_SAMPLE, SM_SEEN_SPIKE, SM_SEEN_FRAME, SM_SEEN_TASK_STATE };
enum sm_splitter_state { SM_SPLITTER_TASK_STATE };

struct sm_segment {
    uint32_t first_bin, bins;
    double x, y, dx, dy; /* in cm; no length where its place is not known */
};

enum { SM_MAX_SMOOTHING = 32 };

/* From tracking to a bin and a speed. */
struct sm_locator {
    const struct sm_segment *segments;
    const double *taps;
    uint32_t segment_count, tap_count, smooths_speed, compatible;
    double cm_per_pixel, frame_hz;

    uint64_t frames, newest_us;
    double past[4][SM_MAX_SMOOTHING], smoothed[3]; /* x, y, time and speed; newest first */
};

enum sm_decoding_state {
    SM_DECODING_TASK_STATE,
    SM_DECODING_FROZEN,
    SM_DECODING_TRAINING_SPEED,
    SM_DECODING_TRAINING
};

/* Its slots are the clock, the position, and then spikes. Outputs decoded, scored, occupancy. */
struct sm_decoding {
    struct sm_decoder *decoder;
    uint32_t grouped; /* a spike's row starts with its group; otherwise each slot is one */
    uint64_t next_us;
    double speed;

    /* Where ranks hold the marks, a fourth output asks them, and a last slot has their answers,
     * in the same order. */
    uint32_t answer_slot;
    uint32_t unanswered, most_unanswered, stale;
    /* Only in a replay, which may wait. It gives `sm_decoding_hear` every answer that is owed. */
    void (*catch_up)(struct sm_processor *processor);
};

void sm_splitter_take(struct sm_processor *processor, const struct sm_input *input);
void sm_locator_take(struct sm_processor *processor, const struct sm_input *input);
void sm_decoding_take(struct sm_processor *processor, const struct sm_input *input);
/* Parcels of one answer each. */
void sm_decoding_hear(struct sm_processor *processor, const void *parcels, uint32_t count);
