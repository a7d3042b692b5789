#include "graph/flow.h"

enum {
    INLET_NAP_NS = 100000,
    MIN_STALL_NS = 10000,
    PARCELS_AT_ONCE = 4 /* then the socket has its turn */
};

/* Time spent downstream is not charged to the caller. */
static void call_timed(struct sm_flow *flow, const struct sm_input *input)
{
    uint64_t outer_ns = flow->nested_ns, began_ns = flow->now_ns(flow->context);
    flow->nested_ns = 0;
    input->processor->take(input->processor, input);
    uint64_t spent_ns = flow->now_ns(flow->context) - began_ns;
    struct sm_processor *processor = input->processor;
    /* A timed packet stands for many, so one in which the thread lost its core must not count. */
    uint64_t mean_ns = processor->timed_ns * SM_TIMED_ONE_IN / processor->calls;
    processor->timed_ns += sm_earlier(spent_ns - flow->nested_ns, 16 * mean_ns + MIN_STALL_NS);
    flow->nested_ns = outer_ns + spent_ns;
}

void sm_flow_call(struct sm_flow *flow, const struct sm_input *input)
{
    input->processor->calls++;
    if (flow->timing)
        call_timed(flow, input);
    else
        input->processor->take(input->processor, input);
}

void sm_flow_show(struct sm_flow *flow, struct sm_wire *wire)
{
    for (uint32_t i = 0; i < wire->reader_count; i++)
        sm_flow_call(flow, wire->readers + i);
    wire->sent++;
}

void sm_flow_emit(struct sm_processor *processor, struct sm_wire *wire)
{
    sm_flow_show(processor->flow, wire);
}

static void set_clock(struct sm_flow *flow, uint64_t now_ns)
{
    if (now_ns / 1000 > flow->host_us)
        flow->host_us = now_ns / 1000;
    if (!flow->began_us)
        flow->began_us = flow->host_us;
}

void sm_flow_begin(struct sm_flow *flow, uint64_t now_ns, uint64_t lateness_ns)
{
    set_clock(flow, now_ns);
    flow->taken_ns = now_ns;
    flow->lateness_ns = lateness_ns;
    flow->timing = !flow->until_timed;
    flow->until_timed = (flow->timing ? SM_TIMED_ONE_IN : flow->until_timed) - 1;
}

/* In the graph's order, so that one wakes before those that it may veto or feed. */
void sm_flow_finish(struct sm_flow *flow)
{
    uint64_t cause_late_ns = flow->lateness_ns;
    for (uint32_t i = 0; i < flow->sleeper_count; i++) {
        struct sm_processor *sleeper = flow->sleepers[i];
        if (*sleeper->clock_us < sleeper->due_us)
            continue;
        uint64_t overdue_ns = sleeper->due_us ? (*sleeper->clock_us - sleeper->due_us) * 1000 : 0;
        flow->lateness_ns = cause_late_ns + overdue_ns;
        sleeper->due_us = SM_NEVER;
        sleeper->wake(sleeper);
    }
}

uint64_t sm_flow_serve(struct sm_flow *flow, uint64_t now_ns)
{
    uint64_t due_ns = flow->inlet_count ? now_ns + INLET_NAP_NS : SM_NEVER;
    for (uint32_t i = 0; i < flow->inlet_count; i++)
        for (int turn = 0; turn < PARCELS_AT_ONCE && sm_inlet_pass(flow, flow->inlets + i, now_ns);
             turn++)
            due_ns = flow->fed_ns = now_ns;
    if (!flow->sleeper_count)
        return due_ns;
    set_clock(flow, now_ns);
    flow->taken_ns = now_ns;
    flow->lateness_ns = flow->timing = 0;
    sm_flow_finish(flow);
    for (uint32_t i = 0; i < flow->sleeper_count; i++) {
        const struct sm_processor *sleeper = flow->sleepers[i];
        if (sleeper->clock_us == &flow->host_us && sleeper->due_us != SM_NEVER)
            due_ns = sm_earlier(due_ns, sleeper->due_us * 1000);
    }
    return due_ns;
}

int sm_flow_drain(struct sm_flow *flow, uint64_t now_ns)
{
    int any = 0;
    for (uint32_t i = 0; i < flow->inlet_count; i++)
        while (sm_inlet_pass(flow, flow->inlets + i, now_ns))
            any = 1;
    return any;
}
