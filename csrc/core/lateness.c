#include "core/lateness.h"

/* From one block to the next, about 1 ms later. Gaining on the clock is what a backlog does. */
enum { MAX_GAIN_NS = 50000, MAX_SLIP_NS = 250000 };

static uint64_t lesser(uint64_t one_ns, uint64_t other_ns)
{
    return (int64_t)(one_ns - other_ns) < 0 ? one_ns : other_ns;
}

static void close_block(struct sm_lateness *lateness)
{
    uint64_t *least_ns = lateness->least_ns;
    int64_t slip_ns = (int64_t)(least_ns[0] - least_ns[1]);
    if (!lateness->found_empty)
        lateness->run = 0;
    else if (slip_ns < -MAX_GAIN_NS || slip_ns > MAX_SLIP_NS)
        lateness->run = 1;
    else if (lateness->run < SM_PACE_RUN)
        lateness->run++;

    uint64_t least_of_run_ns = least_ns[0];
    for (int block = SM_PACE_RUN - 1; block; block--) {
        least_of_run_ns = lesser(least_of_run_ns, least_ns[block]);
        least_ns[block] = least_ns[block - 1];
    }
    if (lateness->run == SM_PACE_RUN)
        lateness->offset_ns = least_of_run_ns;
    lateness->packets = lateness->found_empty = 0;
}

uint64_t sm_lateness_measure(struct sm_lateness *lateness, uint64_t timestamp_us, uint64_t now_ns)
{
    uint64_t skew_ns = now_ns - timestamp_us * 1000;
    lateness->offset_ns = lateness->started ? lesser(lateness->offset_ns, skew_ns) : skew_ns;
    lateness->started = 1;
    lateness->least_ns[0] = lateness->packets ? lesser(lateness->least_ns[0], skew_ns) : skew_ns;
    if (++lateness->packets == SM_PACE_BLOCK)
        close_block(lateness);
    return skew_ns - lateness->offset_ns;
}
