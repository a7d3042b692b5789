/* The detectors that stand on a running mean and deviation. */
#include <math.h>

#include "graph/detectors.h"

enum { EVENTS, STATISTICS };
enum { BIN_MS = 2 }; /* of a rate's row */

static int is_burning_in(const struct sm_moments *moments)
{
    return moments->seen < moments->burn_in;
}

/* One value that is not finite would spoil the moments for good. */
static void learn(struct sm_moments *moments, double value, double weight)
{
    if (!isfinite(value))
        return;
    if (is_burning_in(moments))
        weight += (1 - weight) / (double)++moments->seen;
    moments->mean = (1 - weight) * moments->mean + weight * value;
    moments->deviation = (1 - weight) * moments->deviation + weight * fabs(value - moments->mean);
}

void sm_stats_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_stats *stats = processor->own;
    struct sm_moments *moments = &stats->moments;
    struct sm_wire *wire = *processor->outputs;
    const struct sm_wire *from = input->wire;
    for (uint32_t row = 0; row < from->packet.rows; row++) {
        double value = *sm_row(input, row), weight = stats->weight;
        double z = fabs(value - moments->mean) / moments->deviation;
        /* After a flat stretch every value is an outlier, and nothing would ever be learned. */
        if (!is_burning_in(moments) && moments->deviation > 0 && z > stats->outlier_z)
            weight *= exp2((stats->outlier_z - z) / stats->half_life);
        learn(moments, value, weight);
        double *out = sm_add_row(wire, from->timestamps[row], from->packet.source_ts);
        out[0] = moments->mean;
        out[1] = moments->deviation;
    }
    sm_send(processor, wire);
}

static double value_of(const struct sm_surge *surge, const struct sm_input *input, uint32_t row)
{
    const double *values = sm_row(input, row);
    double sum = 0;
    for (uint32_t i = 0; i < input->columns; i++)
        sum += surge->squared ? values[i] * values[i] : values[i];
    return sum / input->columns;
}

static void record(struct sm_processor *processor, const struct sm_wire *from, uint32_t row,
                   double distance, double threshold)
{
    struct sm_surge *surge = processor->own;
    struct sm_wire *wire = processor->outputs[STATISTICS];
    if (!surge->skipped) {
        double *out = sm_add_row(wire, from->timestamps[row], from->packet.source_ts);
        out[0] = distance;
        out[1] = threshold;
    }
    if (++surge->skipped == surge->factor)
        surge->skipped = 0;
    if (wire->packet.rows == wire->capacity)
        sm_send(processor, wire);
}

static void detect(struct sm_processor *processor, const struct sm_wire *from, uint32_t row)
{
    struct sm_surge *surge = processor->own;
    double samples = sm_get(processor, SM_SURGE_LOCKOUT_MS) * surge->rate_hz / 1000;
    surge->locked = (uint64_t)(samples + 1e-9);
    if (sm_get(processor, SM_SURGE_STREAM_EVENTS))
        sm_announce(processor, processor->outputs[EVENTS], surge->text, from->timestamps[row],
                    &from->packet);
}

void sm_surge_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_surge *surge = processor->own;
    struct sm_moments *moments = &surge->moments;
    const struct sm_wire *from = input->wire;
    if (surge->binned)
        surge->rate_hz = 1000 / sm_row(input, 0)[BIN_MS];
    if (is_burning_in(moments)) {
        for (uint32_t row = 0; row < from->packet.rows; row++)
            learn(moments, value_of(surge, input, row), 1.0 / (double)moments->burn_in);
        return;
    }
    double threshold = sm_get(processor, SM_SURGE_THRESHOLD_DEV) * moments->deviation;
    double weight = fmin(1, 1 / (sm_get(processor, SM_SURGE_SMOOTH_S) * surge->rate_hz));
    for (uint32_t row = 0; row < from->packet.rows; row++) {
        double value = value_of(surge, input, row), distance = fabs(value - moments->mean);
        if (surge->locked) {
            surge->locked--;
        } else if (sm_get(processor, SM_SURGE_ENABLED) && isfinite(value)) {
            if (surge->previous <= threshold && threshold < distance)
                detect(processor, from, row);
            surge->previous = distance;
            learn(moments, value, weight);
        }
        if (sm_get(processor, SM_SURGE_STREAM_STATISTICS))
            record(processor, from, row, distance, threshold);
    }
    sm_set(processor, SM_SURGE_THRESHOLD, threshold);
    sm_set(processor, SM_SURGE_MEAN, moments->mean);
    sm_set(processor, SM_SURGE_DEVIATION, moments->deviation);
    sm_set(processor, SM_SURGE_DETECTED, surge->locked != 0);
}
