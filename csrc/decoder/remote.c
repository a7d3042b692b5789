/* The population represents one place, and no other arm, while the animal waits at a well. */
#include <math.h>

#include "decoder/rules.h"

enum { DECODED_SLOT, TARGET = 0 };

/* Returns whether the window that ends with this bin lies wholly after the clock's last break. */
static int follow_clock(struct sm_remote *remote, const double *decoded, uint64_t time_us)
{
    uint64_t overdue_us = (uint64_t)decoded[SM_DECODED_OVERDUE_US];
    if (!remote->count || time_us != remote->gate.now_us + remote->bin_us ||
        overdue_us > remote->longest_overdue_us)
        remote->unbroken_us = time_us + overdue_us;
    sm_rule_gate_tick(&remote->gate, time_us);
    uint64_t earlier_us = (remote->window - 1) * remote->bin_us;
    return decoded[SM_DECODED_LEFT_US] >= (double)(remote->unbroken_us + earlier_us);
}

static void remember(struct sm_remote *remote, const double *decoded)
{
    double *masses = remote->masses + remote->count++ % remote->window * remote->regions;
    for (uint32_t region = 0, i = 0; region < remote->regions; region++)
        for (masses[region] = 0; i < remote->region_ends[region]; i++)
            masses[region] += decoded[remote->columns[i]];
    for (int slot = 0; slot < SM_SHARP_SLOTS; slot++) {
        double group = decoded[SM_DECODED_SHARP + slot];
        if (group >= 0 && group < remote->groups)
            remote->sharp_until[(size_t)group] = remote->count + remote->window;
    }
}

static double mean_mass(const struct sm_remote *remote, uint32_t region)
{
    double sum = 0;
    for (size_t i = 0; i < remote->window; i++)
        sum += remote->masses[i * remote->regions + region];
    return sum / remote->window;
}

static void test(struct sm_processor *processor, const double *decoded,
                 const struct sm_header *cause)
{
    struct sm_remote *remote = processor->own;
    struct sm_rule_gate *gate = &remote->gate;
    double threshold = sm_get(processor, SM_REMOTE_THRESHOLD), target = mean_mass(remote, TARGET);
    if (!(target > threshold))
        return;
    double other_threshold = sm_get(processor, SM_REMOTE_OTHER_THRESHOLD), other = 0;
    double distance_cm = sm_rule_gate_distance(gate), tetrodes = 0;
    for (uint32_t region = TARGET + 1; region < remote->regions; region++)
        other = fmax(other, mean_mass(remote, region));
    for (uint32_t group = 0; group < remote->groups; group++)
        tetrodes += remote->sharp_until[group] > remote->count;
    if (!(other < other_threshold && tetrodes >= sm_get(processor, SM_REMOTE_TETRODES) &&
          distance_cm <= sm_get(processor, SM_REMOTE_WELL_DISTANCE)))
        return;
    enum sm_verdict verdict = sm_rule_gate_judge(gate, processor, gate->now_us, cause);
    if (verdict == SM_VERDICT_LOCKED_OUT)
        return;

    struct sm_wire *wire = processor->outputs[SM_RULE_DETAILS];
    double *row = sm_add_row(wire, gate->now_us, cause->source_ts);
    row[SM_REPRESENTED_ANNOUNCED] = verdict == SM_VERDICT_ANNOUNCED;
    row[SM_REPRESENTED_RIGHT_US] = decoded[SM_DECODED_RIGHT_US];
    row[SM_REPRESENTED_LEFT_US] =
        decoded[SM_DECODED_RIGHT_US] - (double)(remote->window * remote->bin_us);
    row[SM_REPRESENTED_TARGET_MASS] = target;
    row[SM_REPRESENTED_OTHER_MASS] = other;
    row[SM_REPRESENTED_TETRODES] = tetrodes;
    row[SM_REPRESENTED_DISTANCE_CM] = distance_cm;
    row[SM_REPRESENTED_BIN] = decoded[SM_DECODED_BIN];
    row[SM_REPRESENTED_SPEED] = decoded[SM_DECODED_SPEED];
    row[SM_REPRESENTED_TASK_STATE] = sm_get(processor, SM_RULE_TASK_STATE);
    row[SM_REPRESENTED_THRESHOLD] = threshold;
    row[SM_REPRESENTED_OTHER_THRESHOLD] = other_threshold;
    sm_send(processor, wire);
}

void sm_remote_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_remote *remote = processor->own;
    if (input->slot != DECODED_SLOT) {
        sm_rule_gate_take(&remote->gate, input);
        return;
    }
    for (uint32_t i = 0; i < input->wire->packet.rows; i++) {
        const double *decoded = sm_row(input, i);
        int is_whole = follow_clock(remote, decoded, input->wire->timestamps[i]);
        remember(remote, decoded);
        if (is_whole && decoded[SM_DECODED_BIN] >= 0 && !sm_rule_gate_is_lost(&remote->gate))
            test(processor, decoded, &input->wire->packet);
    }
}
