/* Ripples, from the envelope of each channel and from their mean. The graph's own filters come
 * first: the band, then `squares`, then the smoothing. */
#pragma once
#include "decoder/rule_gate.h"

/* The kinds of a row of details. Their thresholds are the first states after a rule's. */
enum sm_ripple_kind {
    SM_RIPPLE_STANDARD,
    SM_RIPPLE_CONDITIONING,
    SM_RIPPLE_CONTENT,
    SM_RIPPLE_END
};

enum sm_ripples_state {
    SM_RIPPLES_LONGEST = SM_RULE_STATES + SM_RIPPLE_END + 1,
    SM_RIPPLES_SPEED_LIMIT,
    SM_RIPPLES_FROZEN,
    SM_RIPPLES_CHANNELS,
    SM_RIPPLES_WITHIN
};

enum sm_crossing_column {
    SM_CROSSED_CHANNEL,
    SM_CROSSED_KIND,
    SM_CROSSED_EVENT,
    SM_CROSSED_ANNOUNCED,
    SM_CROSSED_ENVELOPE,
    SM_CROSSED_MEAN,
    SM_CROSSED_DEVIATION,
    SM_CROSSED_SAMPLES,
    SM_CROSSED_CUT_SHORT,
    SM_CROSSED_SPEED,
    SM_CROSSED_TASK_STATE
};

enum sm_envelope_column {
    SM_CONSENSUS_ENVELOPE,
    SM_CONSENSUS_Z,
    SM_CONSENSUS_MEAN,
    SM_CONSENSUS_DEVIATION
};

struct sm_ripple_trace {
    double id, count, mean, squares, deviation; /* Welford's */
    double envelope;
    uint32_t samples, crossed; /* of the ripple that it is in; a bit for each kind */
    uint32_t has_onset;
    uint64_t onset_us; /* when it last crossed the level that triggers */
};

/* Its slots are the smoothed power, and any position. Its third output is the envelope. */
struct sm_ripples {
    struct sm_rule_gate gate;
    struct sm_ripple_trace *traces; /* each channel's, and then the consensus */
    uint32_t channels, by_consensus, level, report_every;
    uint32_t settling, unsettled; /* samples for which the filters ring after a break; those left */
    double warm_up, tick_us, longest_step_us;
    uint64_t count;
};

void sm_squares_take(struct sm_processor *processor, const struct sm_input *input);
void sm_ripples_take(struct sm_processor *processor, const struct sm_input *input);
