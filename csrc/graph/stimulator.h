/* From events to the guard: a graph's only way to an output. */
#pragma once
#include "graph/flow.h"

/* Masks of the guard's lines. */
struct sm_action {
    uint32_t pulse, high, low, toggle;
};

enum sm_stimulator_state { SM_STIMULATOR_ENABLED, SM_STIMULATOR_LOCKOUT_MS, SM_STIMULATOR_MESSAGE };

/* It passes on each event that raised a line. */
struct sm_stimulator {
    const struct sm_action *actions; /* for each text */
    uint64_t *accepted_us;           /* for each slot */
    double *character; /* of a text output, which several stimulators may share; or NULL */
    uint32_t width_us;
    uint32_t sends_message; /* in place of the event's text */
};

void sm_stimulator_take(struct sm_processor *processor, const struct sm_input *input);
