/* The real-time task: drain all samples, since interrupts merge, and end pulses on time. */
#include "matching.h"

#include "board.h"
#include "os.h"

static struct sm_engine *_Atomic running;
static uint32_t drives_pins, merged_wakes, longest_sample_ns;
static uint64_t alarm_ns;

static uint64_t read_clock(void *context)
{
    (void)context;
    return sm_timer_now_ns();
}

static int write_pins(void *context, const struct sm_edge *edge)
{
    (void)context;
    return drives_pins ? sm_pins_write(edge->levels) : 0;
}

void sm_matching_start(struct sm_engine *engine, const struct sm_link_start *start)
{
    drives_pins = start->drives_pins;
    merged_wakes = longest_sample_ns = 0;
    alarm_ns = 0;
    sm_engine_attach(engine, sm_kernels_find(NULL),
                     (struct sm_port){NULL, read_clock, write_pins, 1, NULL});
    sm_source_start((uint16_t)start->udp_port);
    running = engine;
    sm_os_give(SM_TASK_MATCHING);
}

void sm_matching_stop(void)
{
    running = NULL;
}

void sm_matching_count(struct sm_firmware_counts *counts)
{
    counts->overruns = sm_source_overruns();
    counts->merged_wakes = merged_wakes;
    counts->longest_sample_ns = longest_sample_ns;
    counts->stack_bytes = sm_os_stack_bytes();
}

void sm_matching_step(void)
{
    struct sm_engine *engine = running;
    if (!engine)
        return;
    uint64_t now_ns = sm_timer_now_ns();
    uint32_t samples = 0;
    for (; sm_source_next(engine, now_ns); samples++) {
        uint64_t taken_ns = now_ns;
        now_ns = sm_timer_now_ns();
        if (now_ns - taken_ns > longest_sample_ns)
            longest_sample_ns = (uint32_t)(now_ns - taken_ns);
        sm_engine_serve(engine, now_ns);
    }
    merged_wakes += samples > 1;
    sm_engine_idle(engine);
    /* The stream's deadline moves on with every sample. An alarm that is early costs less. */
    uint64_t due_ns = sm_engine_serve(engine, now_ns);
    if (due_ns != SM_NEVER && (due_ns < alarm_ns || alarm_ns <= sm_timer_now_ns()))
        sm_timer_set_alarm(alarm_ns = due_ns);
}
