/* What a thread asks of Linux so that it is never kept waiting. Errors are errno values, or 0. */
#pragma once
#include <stdint.h>

/* Lock the pages that the process has mapped, each from when it is first used. Call it again after
 * mapping more that the real-time thread will touch. */
int sm_lock_memory(void);

/* C only */

/* These act on the calling thread. */
int sm_pin(int cpu);
int sm_set_scheduler(int policy, int priority);
/* Touch the stack, this library's code and the C library's. */
void sm_prefault(void);

/* The kernel stops a real-time thread that uses over its share of each second, by default for
 * 50 ms on end. A spinner avoids that by spending the other share under the default scheduler. */
struct sm_throttle {
    uint64_t up_ns, down_ns; /* how long each part of a cycle lasts; no down_ns, no throttle */
    uint64_t switch_ns;
    int policy, priority, down;
};

void sm_throttle_init(struct sm_throttle *throttle, int policy, int priority);
/* Call it between packets. */
void sm_throttle_avoid(struct sm_throttle *throttle, uint64_t now_ns, int spinning);
