#include "decoder/posterior.h"

#include <float.h>
#include <string.h>

#include "graph/vectors.h"

/* Smaller values would soon be subnormal, which some processors multiply a hundred times slower. */
#define NEGLIGIBLE 1e-150

static double sum_of(const double *values, uint32_t count)
{
    double sum = 0;
    for (uint32_t i = 0; i < count; i++)
        sum += values[i];
    return sum;
}

int sm_normalise(double *values, uint32_t count)
{
    double sum = sum_of(values, count);
    if (!(sum >= DBL_MIN && sum <= DBL_MAX))
        return 0;
    double scale = 1 / sum;
    for (uint32_t i = 0; i < count; i++)
        values[i] = values[i] * scale < NEGLIGIBLE ? 0 : values[i] * scale;
    return 1;
}

SM_VECTORISED static void add_scaled(double *restrict sum, const double *restrict values,
                                     double scale, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++)
        sum[i] += scale * values[i];
}

static void fill_states(struct sm_chain *chain, const double *values)
{
    for (uint32_t state = 0; state < chain->states; state++)
        memcpy(chain->joint + state * chain->bins, values, chain->bins * sizeof *values);
    sm_normalise(chain->joint, chain->states * chain->bins);
}

void sm_chain_restart(struct sm_chain *chain)
{
    fill_states(chain, chain->on_track);
}

static void move(const struct sm_chain *chain, uint32_t movement, double share, const double *from,
                 double *to)
{
    uint32_t bins = chain->bins;
    if (movement == SM_MOVEMENT_IDENTITY) {
        add_scaled(to, from, share, bins);
    } else if (movement == SM_MOVEMENT_UNIFORM) {
        add_scaled(to, chain->on_track, share * sum_of(from, bins) / sum_of(chain->on_track, bins),
                   bins);
    } else {
        const double *row = chain->matrices + (size_t)(movement - SM_MOVEMENT_MATRIX) * bins * bins;
        for (uint32_t bin = 0; bin < bins; bin++, row += bins)
            if (from[bin] > 0)
                add_scaled(to, row, share * from[bin], bins);
    }
}

void sm_chain_step(struct sm_chain *chain, const double *likelihood)
{
    uint32_t bins = chain->bins, states = chain->states;
    memset(chain->next, 0, states * bins * sizeof *chain->next);
    for (uint32_t to = 0; to < states; to++) {
        double *next = chain->next + to * bins;
        for (uint32_t from = 0; from < states; from++)
            move(chain, chain->movements[from * states + to], chain->switches[from * states + to],
                 chain->joint + from * bins, next);
        for (uint32_t bin = 0; bin < bins; bin++)
            next[bin] *= likelihood[bin];
    }
    /* Where the past rules out all that the spikes allow, the past is dropped. */
    if (sm_normalise(chain->next, states * bins))
        memcpy(chain->joint, chain->next, states * bins * sizeof *chain->joint);
    else
        fill_states(chain, likelihood);
}

static void sink(double *heap, uint32_t count, uint32_t place)
{
    double value = heap[place];
    for (uint32_t child; (child = 2 * place + 1) < count; place = child) {
        child += child + 1 < count && heap[child + 1] > heap[child];
        if (heap[child] <= value)
            break;
        heap[place] = heap[child];
    }
    heap[place] = value;
}

uint32_t sm_credible_bins(const double *probabilities, uint32_t bins, double mass)
{
    double heap[SM_MAX_BINS], sum = 0;
    uint32_t left = bins;
    memcpy(heap, probabilities, bins * sizeof *heap);
    for (uint32_t place = bins / 2; place--;)
        sink(heap, bins, place);
    while (left && sum < mass && *heap > 0) {
        sum += *heap;
        *heap = heap[--left];
        sink(heap, left, 0);
    }
    return bins - left;
}
