/* two_threads PLAN PACKETS: swap plans and take events while another thread matches.
 * The event ring is small, and is left to overflow at first. */
#include <inttypes.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/replay.h"

enum { PACKET_WORDS = 50, EVENTS = 16, PACKETS_PER_LOAD = 200 };

static struct sm_engine *engine;
static unsigned char image[1 << 16];
static size_t image_bytes;
static atomic_uint received, loads;
static atomic_int ended, stopping;

static void *aligned(size_t bytes)
{
    return aligned_alloc(64, (bytes + 63) / 64 * 64);
}

static void *match(void *path)
{
    FILE *file = fopen(path, "rb");
    for (uint32_t words[PACKET_WORDS]; fread(words, sizeof words, 1, file);) {
        sm_engine_receive(engine, 1, words, sizeof words, 0);
        sm_engine_serve(engine, 0);
        /* Relaxed, so that pacing the two threads hides no race between them. */
        unsigned count = atomic_fetch_add_explicit(&received, 1, memory_order_relaxed);
        while (count / PACKETS_PER_LOAD > atomic_load_explicit(&loads, memory_order_relaxed)) {
            sm_engine_serve(engine, 0);
            sched_yield();
        }
    }
    fclose(file);
    for (ended = 1; !stopping; sched_yield())
        sm_engine_serve(engine, 0);
    return NULL;
}

static void *ask_for_load(struct sm_status *status)
{
    static const struct sm_route nowhere = {.pulses = 1};
    void *memory = aligned(sm_plan_memory(image, image_bytes));
    struct sm_program program = {sm_plan_create(memory, image, image_bytes), &nowhere, 0};
    struct sm_command load = {.kind = SM_COMMAND_LOAD, .program = program, .status = status};
    sm_engine_command(engine, &load);
    atomic_fetch_add_explicit(&loads, 1, memory_order_relaxed);
    return memory;
}

int main(int argc, char **argv)
{
    if (argc != 3)
        return 2;
    image_bytes = fread(image, 1, sizeof image, fopen(argv[1], "rb"));
    struct sm_guard_rules rules = {.stream_timeout_us = 1};
    struct sm_status status;
    struct sm_replay replay;
    engine = sm_engine_create(aligned(sm_engine_memory(EVENTS)), EVENTS, &rules);
    void *plan = ask_for_load(&status);
    sm_engine_serve(engine, 0);
    sm_replay_start(&replay, engine, sm_kernels_find(NULL));

    pthread_t thread;
    struct sm_event events[EVENTS];
    uint64_t taken = 0;
    pthread_create(&thread, NULL, match, argv[2]);
    while (!ended) {
        if (atomic_load_explicit(&received, memory_order_relaxed) < loads * PACKETS_PER_LOAD) {
            sched_yield();
            continue;
        }
        void *next = ask_for_load(&status);
        while (sm_engine_busy(engine))
            sched_yield();
        free(plan);
        plan = next;
        sm_engine_heartbeat(engine);
        if (status.events_lost)
            taken += sm_engine_take_events(engine, events, EVENTS);
    }
    stopping = 1;
    pthread_join(thread, NULL);
    taken += sm_engine_take_events(engine, events, EVENTS);
    sm_engine_report(engine, &status);
    printf("%" PRIu64 " %" PRIu64 " %" PRIu64 " %" PRIu64 " %u\n", status.stream.counts.packets,
           status.guard.matches, taken, status.events_lost, loads);
    return 0;
}
