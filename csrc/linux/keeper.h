/* A process that lowers the lines if this one dies, as Linux leaves a released line high. */
#pragma once
#include "linux/output.h"

struct sm_keeper {
    int pid, pipe;
};

/* Returns 0 once the keeper stands by, or an error number. */
int sm_keeper_start(struct sm_keeper *keeper, const struct sm_output *output);
/* Send it away, with nothing written. */
void sm_keeper_dismiss(struct sm_keeper *keeper);
