#include "graph/channels.h"

#include <math.h>
#include <string.h>

#include "graph/vectors.h"

/* A section that has rung down to this falls silent, since subnormal numbers are slow. */
#define SILENCE 1e-200

static void gather(double *to, const struct sm_input *input, uint32_t row,
                   const struct sm_span *span)
{
    for (; span->count; to += span++->count)
        memcpy(to, sm_row(input, row) + span->first, span->count * sizeof *to);
}

static void add(struct sm_processor *processor, const struct sm_input *input, uint32_t row)
{
    const struct sm_regroup *regroup = processor->own;
    const struct sm_wire *from = input->wire;
    gather(sm_add_row(*processor->outputs, from->timestamps[row], from->packet.source_ts), input,
           row, regroup->spans);
}

/* Whole packets of the newest sample, which restore the count after a loss. */
static void fill_gaps(struct sm_processor *processor, const struct sm_input *input, uint32_t row)
{
    struct sm_regroup *regroup = processor->own;
    struct sm_wire *wire = *processor->outputs;
    while (sm_engine_stream(processor->flow->engine)->counts.lost >=
           regroup->filled + wire->capacity) {
        while (wire->packet.rows < wire->capacity)
            add(processor, input, row);
        sm_send(processor, wire);
        regroup->filled += wire->capacity;
        if (regroup->gap_fill == SM_GAP_FILL_DISTRIBUTED)
            return;
    }
}

void sm_regroup_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_regroup *regroup = processor->own;
    struct sm_wire *wire = *processor->outputs;
    /* What was lost before the trigger is no gap in the output. */
    if (regroup->gap_fill && !input->wire->sent)
        regroup->filled = sm_engine_stream(processor->flow->engine)->counts.lost;
    for (uint32_t row = 0; row < input->wire->packet.rows; row++) {
        if (!regroup->skipped)
            add(processor, input, row);
        if (++regroup->skipped == regroup->factor)
            regroup->skipped = 0;
        if (wire->packet.rows < wire->capacity)
            continue;
        sm_send(processor, wire);
        if (regroup->gap_fill)
            fill_gaps(processor, input, row);
    }
}

static void pass_on(struct sm_processor *processor, const struct sm_wire *from)
{
    struct sm_wire *wire = *processor->outputs;
    wire->packet = from->packet;
    wire->timestamps = from->timestamps;
    processor->emit(processor, wire);
}

SM_VECTORISED static void convolve(const struct sm_fir *fir, double *restrict sums, size_t width)
{
    const double *restrict newest = fir->past + fir->newest * width;
    for (size_t i = 0; i < width; i++)
        sums[i] = fir->taps[0] * newest[i];
    for (uint32_t age = 1, place = fir->newest; age < fir->count; age++) {
        place = (place ? place : fir->count) - 1;
        const double *restrict past = fir->past + place * width, tap = fir->taps[age];
        for (size_t i = 0; i < width; i++)
            sums[i] += tap * past[i];
    }
}

void sm_fir_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_fir *fir = processor->own;
    const struct sm_wire *wire = *processor->outputs;
    size_t width = wire->width;
    for (uint32_t row = 0; row < input->wire->packet.rows; row++) {
        if (++fir->newest == fir->count)
            fir->newest = 0;
        gather(fir->past + fir->newest * width, input, row, fir->spans);
        convolve(fir, wire->values + row * width, width);
    }
    pass_on(processor, input->wire);
}

/* Direct form II. */
SM_VECTORISED static void cascade(const struct sm_biquads *biquads, double *restrict values,
                                  size_t width)
{
    for (uint32_t section = 0; section < biquads->count; section++) {
        const double *k = biquads->sections + 5 * section;
        double b0 = k[0], b1 = k[1], b2 = k[2], a1 = k[3], a2 = k[4];
        double gain = section + 1 == biquads->count ? biquads->gain : 1;
        double *restrict last = biquads->past + 2 * section * width, *restrict older = last + width;
        for (size_t i = 0; i < width; i++) {
            double w = values[i] - a1 * last[i] - a2 * older[i];
            values[i] = (b0 * w + b1 * last[i] + b2 * older[i]) * gain;
            int silent = fabs(w) + fabs(last[i]) < SILENCE;
            older[i] = silent ? 0 : last[i];
            last[i] = silent ? 0 : w;
        }
    }
}

void sm_biquads_take(struct sm_processor *processor, const struct sm_input *input)
{
    const struct sm_biquads *biquads = processor->own;
    const struct sm_wire *wire = *processor->outputs;
    for (uint32_t row = 0; row < input->wire->packet.rows; row++) {
        double *values = wire->values + (size_t)row * wire->width;
        gather(values, input, row, biquads->spans);
        cascade(biquads, values, wire->width);
    }
    pass_on(processor, input->wire);
}
