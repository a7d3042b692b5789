/* How late a packet is, judged from two clocks that share no epoch and drift apart.
 *
 * A packet's skew is host time less amplifier time, and its lateness is its skew less the offset.
 * The offset follows a lower skew at once. It rises only after a run of blocks that kept the
 * amplifier's pace with nothing queued, which a draining backlog does not do.
 */
#pragma once
#include <stdint.h>

enum { SM_PACE_BLOCK = 32, SM_PACE_RUN = 3 };

/* All zero at first. Skews wrap round, so only their differences mean anything. */
struct sm_lateness {
    uint64_t offset_ns;
    uint64_t least_ns[SM_PACE_RUN]; /* the least skew in the open block, then in earlier ones */
    uint32_t packets;               /* in the open block */
    uint32_t run;                   /* closed blocks that kept pace with each other */
    uint8_t started, found_empty;
};

/* C only */

uint64_t sm_lateness_measure(struct sm_lateness *lateness, uint64_t timestamp_us, uint64_t now_ns);

/* No packet was waiting. That vouches only for a block that already holds the one before. */
static inline void sm_lateness_idle(struct sm_lateness *lateness)
{
    lateness->found_empty = lateness->packets != 0;
}

/* Begin a run with the next packet. */
static inline void sm_lateness_restart(struct sm_lateness *lateness)
{
    lateness->packets = lateness->run = lateness->found_empty = 0;
}
