/* Distributions over position bins, and the step from one time bin's posterior to the next. */
#pragma once
#include "decoder/marks.h"

enum { SM_MAX_STATES = 8 };
/* Further kinds are the matrices, in order. */
enum sm_movement { SM_MOVEMENT_IDENTITY, SM_MOVEMENT_UNIFORM, SM_MOVEMENT_MATRIX };

struct sm_chain {
    uint32_t bins, states;
    const double *on_track;    /* 1 or 0 */
    const double *switches;    /* [from state][to state] */
    const uint32_t *movements; /* the same */
    const double *matrices;    /* [matrix][from bin][to bin] */
    double *joint, *next;      /* [state][bin]: the posterior, and room for as much again */
};

void sm_chain_restart(struct sm_chain *chain);
void sm_chain_step(struct sm_chain *chain, const double *likelihood);
/* The fewest bins whose mass reaches this. */
uint32_t sm_credible_bins(const double *probabilities, uint32_t bins, double mass);

/* C only */

/* Returns 0, and changes nothing, if there is no mass to share out. */
int sm_normalise(double *values, uint32_t count);
