/* A port for recorded packets: the host's clock is the amplifier's, and there are no lines. */
#pragma once
#include "core/engine.h"

struct sm_replay {
    struct sm_engine *engine;
    const struct sm_kernels *kernels;
    uint64_t now_ns;
};

void sm_replay_start(struct sm_replay *replay, struct sm_engine *engine,
                     const struct sm_kernels *kernels);

/* Returns how many packets it took. It stops short, rather than lose an event to a full ring. */
size_t sm_replay_feed(struct sm_replay *replay, const uint32_t *packets, size_t count,
                      size_t packet_words);
/* Move the clock on to a packet's, stopping at each deadline on the way as a perfect host would. */
void sm_replay_advance(struct sm_replay *replay, uint64_t timestamp_us);
