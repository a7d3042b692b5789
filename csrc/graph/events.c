#include "graph/events.h"

#include <string.h>

/* SplitMix64. */
static uint32_t draw(uint64_t *state, uint32_t choices)
{
    uint64_t bits = *state += UINT64_C(0x9e3779b97f4a7c15);
    bits = (bits ^ bits >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    bits = (bits ^ bits >> 27) * UINT64_C(0x94d049bb133111eb);
    return (uint32_t)(((bits ^ bits >> 31) >> 32) * choices >> 32);
}

/* With the hardware's time of its cause, and the host's of now. */
static void pass(struct sm_processor *processor, uint32_t text, struct sm_header cause)
{
    cause.source_ts = processor->flow->host_us;
    sm_announce(processor, *processor->outputs, text, cause.hardware_ts, &cause);
}

/* How long before the processor's now the event in hand should have come. The amplifier's clock
 * is late along with its samples. */
static uint64_t arrears_ns(const struct sm_processor *processor)
{
    const struct sm_flow *flow = processor->flow;
    return processor->clock_us == &flow->host_us ? flow->lateness_ns : 0;
}

static int hold(struct sm_queue *queue, uint64_t due_us, const struct sm_header *cause,
                uint64_t lateness_ns)
{
    if (queue->count == SM_BACKLOG)
        return 0;
    uint32_t place = queue->count++;
    for (; place && queue->held[place - 1].due_us > due_us; place--)
        queue->held[place] = queue->held[place - 1];
    queue->held[place] = (struct sm_held){due_us, *cause, lateness_ns};
    return 1;
}

static uint64_t next_due(const struct sm_queue *queue)
{
    return queue->count ? queue->held->due_us : SM_NEVER;
}

static struct sm_held release(struct sm_queue *queue)
{
    struct sm_held first = *queue->held;
    memmove(queue->held, queue->held + 1, --queue->count * sizeof first);
    return first;
}

/* To be passed on. Waiting must not hide from the guard that an event is late. */
static struct sm_header take_up(struct sm_processor *processor, struct sm_queue *queue)
{
    struct sm_held held = release(queue);
    uint64_t lateness_ns = held.lateness_ns + 1000 * (*processor->clock_us - held.due_us);
    if (lateness_ns > processor->flow->lateness_ns)
        processor->flow->lateness_ns = lateness_ns;
    return held.cause;
}

void sm_ticker_wake(struct sm_processor *processor)
{
    struct sm_ticker *ticker = processor->own;
    uint64_t now_us = *processor->clock_us;
    if (ticker->next_us)
        pass(processor, ticker->texts[draw(&ticker->random, ticker->count)],
             (struct sm_header){.hardware_ts = now_us - processor->flow->began_us});
    /* What a stall has missed is not made up for. */
    ticker->next_us += ticker->period_us;
    if (ticker->next_us < (double)now_us + ticker->period_us / 2)
        ticker->next_us = (double)now_us + ticker->period_us;
    processor->due_us = (uint64_t)ticker->next_us;
}

void sm_convert_take(struct sm_processor *processor, const struct sm_input *input)
{
    const struct sm_convert *convert = processor->own;
    const struct sm_header *event = &input->wire->packet;
    if (convert->target != SM_NO_TEXT)
        sm_set(processor, 0, event->text == convert->target);
    pass(processor, convert->texts[event->text], *event);
}

void sm_sync_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_sync *sync = processor->own;
    struct sm_sync_slot *slot = sync->slots + input->slot;
    struct sm_header event = input->wire->packet;
    if (slot->taken - slot->given == SM_BACKLOG)
        return;
    sync->waiting += slot->taken == slot->given;
    slot->timestamps[slot->taken % SM_BACKLOG] = event.hardware_ts;
    slot->is_target[slot->taken++ % SM_BACKLOG] = event.text == sync->target;
    if (sync->waiting < sync->count)
        return;

    int all = 1;
    for (slot = sync->slots; slot < sync->slots + sync->count; slot++) {
        uint32_t place = slot->given++ % SM_BACKLOG;
        all &= slot->is_target[place];
        if (slot->timestamps[place] > event.hardware_ts)
            event.hardware_ts = slot->timestamps[place];
        sync->waiting -= slot->taken == slot->given;
    }
    if (all)
        pass(processor, sync->target, event);
}

/* Even with no wait, a candidate is held to the end of its packet, which may bring its veto. */
void sm_veto_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_veto *veto = processor->own;
    uint64_t now_us = *processor->clock_us;
    if (input->wire->packet.text != veto->target)
        return;
    if (input->slot >= veto->slots) {
        veto->blocked_us = now_us;
        veto->candidates.count = 0;
        return;
    }
    uint32_t together = 0;
    veto->arrived_us[input->slot] = now_us;
    for (uint32_t slot = 0; slot < veto->slots; slot++)
        together += slot == input->slot ||
                    (veto->arrived_us[slot] && now_us - veto->arrived_us[slot] < veto->sync_us);
    if (together < veto->criterion ||
        (veto->blocked_us && now_us - veto->blocked_us <= veto->block_us))
        return;
    hold(&veto->candidates, now_us + veto->wait_us, &input->wire->packet, arrears_ns(processor));
    processor->due_us = next_due(&veto->candidates);
}

void sm_veto_wake(struct sm_processor *processor)
{
    struct sm_veto *veto = processor->own;
    while (next_due(&veto->candidates) <= *processor->clock_us)
        pass(processor, veto->target, take_up(processor, &veto->candidates));
    processor->due_us = next_due(&veto->candidates);
}

static int is_inside(const struct sm_processor *processor)
{
    const struct sm_gate *gate = processor->own;
    return gate->opened_us && (double)(*processor->clock_us - gate->opened_us) <=
                                  1000 * sm_get(processor, SM_GATE_WINDOW_MS);
}

/* An event outside the window is held to the end of its packet, which may open one. */
void sm_gate_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_gate *gate = processor->own;
    const struct sm_header *event = &input->wire->packet;
    if (input->slot >= gate->slots) {
        gate->opened_us = *processor->clock_us;
    } else if (!is_inside(processor)) {
        hold(&gate->undecided, *processor->clock_us, event, arrears_ns(processor));
        processor->due_us = next_due(&gate->undecided);
    } else if (!sm_get(processor, SM_GATE_OPEN_OUTSIDE)) {
        pass(processor, event->text, *event);
    }
}

void sm_gate_wake(struct sm_processor *processor)
{
    struct sm_gate *gate = processor->own;
    while (gate->undecided.count) {
        struct sm_header event = take_up(processor, &gate->undecided);
        if (is_inside(processor) != (sm_get(processor, SM_GATE_OPEN_OUTSIDE) != 0))
            pass(processor, event.text, event);
    }
}

/* A stimulus whose artefacts could not be locked out is not given. */
static void stimulate(struct sm_processor *processor, uint32_t text, const struct sm_header *cause)
{
    struct sm_scheduler *scheduler = processor->own;
    if (scheduler->deafenings.count + scheduler->start_count > SM_BACKLOG)
        return;
    scheduler->stimulated_us = *processor->clock_us;
    pass(processor, text, *cause);
    for (uint32_t i = 0; i < scheduler->start_count; i++)
        hold(&scheduler->deafenings, scheduler->stimulated_us + scheduler->starts_us[i], cause, 0);
}

static int clashes(const struct sm_scheduler *scheduler, uint64_t time_us, double period_ms)
{
    int any = sm_within(time_us, scheduler->stimulated_us, period_ms);
    for (uint32_t i = 0; i < scheduler->stimuli.count; i++)
        any |= sm_within(time_us, scheduler->stimuli.held[i].due_us, period_ms);
    return any && scheduler->locks_stimulation;
}

void sm_scheduler_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_scheduler *scheduler = processor->own;
    const struct sm_header *event = &input->wire->packet;
    uint64_t now_us = *processor->clock_us;
    double period_ms = sm_get(processor, SM_SCHEDULER_LOCKOUT_MS);
    if (scheduler->locks_detection && sm_within(now_us, scheduler->detected_us, period_ms))
        return;

    if (sm_get(processor, SM_SCHEDULER_DETECTION_ONLY)) {
        pass(processor, scheduler->detection_text, *event);
    } else if (sm_get(processor, SM_SCHEDULER_DELAYED)) {
        uint32_t choices = scheduler->longest_ms - scheduler->shortest_ms + 1;
        uint64_t delay_ms = scheduler->shortest_ms + draw(&scheduler->random, choices);
        uint64_t time_us = now_us - arrears_ns(processor) / 1000 + 1000 * delay_ms;
        if (clashes(scheduler, time_us, period_ms) || !hold(&scheduler->stimuli, time_us, event, 0))
            return;
        pass(processor, scheduler->detection_text, *event);
    } else {
        if (clashes(scheduler, now_us, period_ms))
            return;
        stimulate(processor, scheduler->ontime_text, event);
    }
    scheduler->detected_us = now_us;
    processor->due_us = sm_earlier(processor->due_us, now_us);
}

/* Returns whether analysis is locked out. */
static int is_deaf(struct sm_processor *processor)
{
    struct sm_scheduler *scheduler = processor->own;
    uint64_t period_us = (uint64_t)(1000 * sm_get(processor, SM_SCHEDULER_ANALYSIS_MS));
    while (next_due(&scheduler->deafenings) <= *processor->clock_us)
        scheduler->deaf_until_us = release(&scheduler->deafenings).due_us + period_us;
    return *processor->clock_us < scheduler->deaf_until_us;
}

/* Stimuli that were planned well apart fall due together after a gap in the stream. */
static int is_crowded(const struct sm_processor *processor)
{
    const struct sm_scheduler *scheduler = processor->own;
    return scheduler->locks_stimulation && scheduler->stimulated_us &&
           (double)(*processor->clock_us - scheduler->stimulated_us) <
               1000 * sm_get(processor, SM_SCHEDULER_LOCKOUT_MS);
}

void sm_scheduler_wake(struct sm_processor *processor)
{
    struct sm_scheduler *scheduler = processor->own;
    while (next_due(&scheduler->stimuli) <= *processor->clock_us) {
        struct sm_header cause = take_up(processor, &scheduler->stimuli);
        if (!is_deaf(processor) && !is_crowded(processor) &&
            !sm_get(processor, SM_SCHEDULER_DETECTION_ONLY))
            stimulate(processor, scheduler->delayed_text, &cause);
    }
    int deaf = is_deaf(processor);
    sm_set(processor, SM_SCHEDULER_ANALYSIS_ENABLED, !deaf);
    processor->due_us =
        sm_earlier(deaf ? scheduler->deaf_until_us : SM_NEVER,
                   sm_earlier(next_due(&scheduler->stimuli), next_due(&scheduler->deafenings)));
}

void sm_discard_take(struct sm_processor *processor, const struct sm_input *input)
{
    (void)processor, (void)input;
}
