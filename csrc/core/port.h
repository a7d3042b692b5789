/* All that the core needs of a platform: a clock, and the lines. */
#pragma once
#include <stdint.h>

struct sm_edge {
    uint64_t timestamp_us; /* of the deciding packet, if any line rises */
    uint32_t rising;       /* the lines that rise now */
    uint32_t unit;
    uint32_t levels; /* every line, after this edge */
};

struct sm_port {
    void *context;
    uint64_t (*now_ns)(void *context); /* never goes back */
    /* Returns 0, or an error number. Only the guard calls it. */
    int (*write)(void *context, const struct sm_edge *edge);
    int real_time; /* 0 in a replay, where the host cannot fall silent */
    /* Unless NULL: edges that were written, and still wait in a queue, must not rise. */
    void (*cancel)(void *context);
};
