/* The animal holds its head towards a well. */
#include <math.h>

#include "decoder/rules.h"

/* Anticlockwise from the right of the picture, whose y grows downwards. */
static double direction(const double *from, const double *to)
{
    return atan2(from[1] - to[1], to[0] - from[0]) * (180 / M_PI);
}

static double wrapped(double degrees)
{
    return remainder(degrees, 360);
}

/* The range of headings, back to the frame that held `duration_us` ago. Infinite if unknown. */
static double spread_of(const struct sm_head *head, double duration_us)
{
    const struct sm_heading *newest = head->past + (head->count - 1) % head->room;
    double least = 0, most = 0;
    for (uint64_t age = 0; age < head->count && age < head->room; age++) {
        const struct sm_heading *then = head->past + (head->count - 1 - age) % head->room;
        double turn = wrapped(then->degrees - newest->degrees);
        least = fmin(least, turn);
        most = fmax(most, turn);
        if ((double)(newest->time_us - then->time_us) >= duration_us)
            return most - least;
    }
    return INFINITY;
}

static void test(struct sm_processor *processor, double heading, const struct sm_header *cause)
{
    struct sm_head *head = processor->own;
    struct sm_rule_gate *gate = &head->gate;
    double angle = wrapped(heading + (sm_get(processor, SM_HEAD_REVERSED) ? 180 : 0));
    double distance_cm = sm_rule_gate_distance(gate), least_off = INFINITY, bearing = 0, well = 0;
    for (uint32_t i = 0; i < head->well_count; i++) {
        double towards = direction(gate->middle, head->wells + 2 * i);
        double off = fabs(wrapped(towards - angle));
        if (off < least_off) {
            least_off = off;
            bearing = towards;
            well = i;
        }
    }
    if (!(least_off <= sm_get(processor, SM_HEAD_TOLERANCE) &&
          distance_cm <= sm_get(processor, SM_HEAD_WELL_DISTANCE)))
        return;
    double spread = spread_of(head, round(1e6 * sm_get(processor, SM_HEAD_DURATION)));
    if (!(spread <= sm_get(processor, SM_HEAD_STEADINESS)))
        return;
    enum sm_verdict verdict = sm_rule_gate_judge(gate, processor, gate->now_us, cause);
    if (verdict == SM_VERDICT_LOCKED_OUT)
        return;

    struct sm_wire *wire = processor->outputs[SM_RULE_DETAILS];
    double *row = sm_add_row(wire, gate->now_us, cause->source_ts);
    row[SM_FACING_ANNOUNCED] = verdict == SM_VERDICT_ANNOUNCED;
    row[SM_FACING_WELL] = well;
    row[SM_FACING_ANGLE] = angle;
    row[SM_FACING_BEARING] = bearing;
    row[SM_FACING_SPREAD] = spread;
    row[SM_FACING_DISTANCE_CM] = distance_cm;
    row[SM_FACING_X] = gate->middle[0];
    row[SM_FACING_Y] = gate->middle[1];
    row[SM_FACING_TASK_STATE] = sm_get(processor, SM_RULE_TASK_STATE);
    sm_send(processor, wire);
}

void sm_head_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_head *head = processor->own;
    struct sm_rule_gate *gate = &head->gate;
    for (uint32_t i = 0; i < input->wire->packet.rows; i++) {
        const double *position = sm_row(input, i);
        const double *first = position + SM_POSITION_X, *second = position + SM_POSITION_X2;
        uint64_t time_us = input->wire->timestamps[i];
        if (time_us <= gate->now_us || sm_is_stale(gate->now_us, time_us))
            head->count = 0;
        sm_rule_gate_tick(gate, time_us);
        sm_rule_gate_follow(gate, position, time_us);
        if (!gate->located || (first[0] == second[0] && first[1] == second[1])) {
            head->count = 0;
            continue;
        }
        double heading = direction(first, second);
        head->past[head->count++ % head->room] = (struct sm_heading){time_us, heading};
        test(processor, heading, &input->wire->packet);
    }
}
