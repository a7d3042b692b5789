#include "decoder/herald.h"

#include <math.h>

/* Nothing shows how long a restart took, so the lockout of any earlier event begins again. */
static void restart(struct sm_herald *herald, uint64_t now_us)
{
    herald->located = 0;
    for (int verdict = SM_VERDICT_NOTED; verdict <= SM_VERDICT_ANNOUNCED; verdict++)
        herald->event_us[verdict] = now_us;
}

void sm_herald_tick(struct sm_herald *herald, uint64_t now_us)
{
    if (now_us < herald->now_us)
        restart(herald, now_us);
    herald->now_us = now_us;
}

void sm_herald_follow(struct sm_herald *herald, const double *position, uint64_t frame_us)
{
    herald->frame_us = frame_us;
    herald->located = position[SM_POSITION_BIN] >= 0;
    herald->middle[0] = (position[SM_POSITION_X] + position[SM_POSITION_X2]) / 2;
    herald->middle[1] = (position[SM_POSITION_Y] + position[SM_POSITION_Y2]) / 2;
    herald->speed = position[SM_POSITION_SPEED];
}

void sm_herald_take(struct sm_herald *herald, const struct sm_input *input)
{
    for (uint32_t i = 0; i < input->wire->packet.rows; i++)
        sm_herald_follow(herald, sm_row(input, i), input->wire->timestamps[i]);
}

int sm_herald_is_lost(const struct sm_herald *herald)
{
    return herald->has_camera &&
           (!herald->located || sm_is_stale(herald->frame_us, herald->now_us));
}

double sm_herald_distance(const struct sm_herald *herald)
{
    if (!herald->has_well)
        return -1;
    return herald->cm_per_pixel *
           hypot(herald->middle[0] - herald->well[0], herald->middle[1] - herald->well[1]);
}

enum sm_verdict sm_herald_judge(struct sm_herald *herald, struct sm_processor *processor,
                                uint64_t timestamp, const struct sm_header *cause)
{
    int speaks = sm_get(processor, SM_RULE_ENABLED) &&
                 sm_get(processor, SM_RULE_TASK_STATE) == SM_TASK_FEEDBACK;
    enum sm_verdict verdict = speaks ? SM_VERDICT_ANNOUNCED : SM_VERDICT_NOTED;
    double lockout_us = round(sm_get(processor, SM_RULE_LOCKOUT) * herald->lockout_unit_us);
    double since_us = (double)(herald->now_us - herald->event_us[verdict]);
    if (herald->happened[verdict] && since_us <= lockout_us)
        return SM_VERDICT_LOCKED_OUT;
    for (uint32_t each = SM_VERDICT_NOTED; each <= verdict; each++) {
        herald->happened[each] = 1;
        herald->event_us[each] = herald->now_us;
    }
    if (speaks)
        sm_announce(processor, processor->outputs[SM_RULE_EVENTS], herald->text, timestamp, cause);
    return verdict;
}
