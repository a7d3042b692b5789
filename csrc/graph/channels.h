/* Processors that treat each channel alike, so that one can serve many parallel pipelines. */
#pragma once
#include "graph/flow.h"

/* Neighbouring columns of the input. Spans fill the output's row, and an empty one ends a list. */
struct sm_span {
    uint32_t first, count;
};

enum sm_gap_fill { SM_GAP_FILL_NONE, SM_GAP_FILL_ASAP, SM_GAP_FILL_DISTRIBUTED };

/* Chooses columns, keeps one row in `factor`, and sends when the output is full. */
struct sm_regroup {
    const struct sm_span *spans;
    uint32_t factor, skipped;
    enum sm_gap_fill gap_fill;
    uint64_t filled;
};

struct sm_fir {
    const struct sm_span *spans;
    const double *taps;
    double *past; /* a row for each tap */
    uint32_t count, newest;
};

struct sm_biquads {
    const struct sm_span *spans;
    const double *sections; /* b0 b1 b2 a1 a2 */
    double *past;           /* two rows for each section */
    double gain;
    uint32_t count;
};

void sm_regroup_take(struct sm_processor *processor, const struct sm_input *input);
void sm_fir_take(struct sm_processor *processor, const struct sm_input *input);
void sm_biquads_take(struct sm_processor *processor, const struct sm_input *input);
