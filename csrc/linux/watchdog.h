/* A process that lowers the lines if this one dies, as Linux leaves a released line high. */
#pragma once
#include "linux/output.h"

struct sm_watchdog {
    int pid, pipe;
};

/* Returns 0 once the watchdog stands by, or an error number. */
int sm_watchdog_start(struct sm_watchdog *watchdog, const struct sm_output *output);
/* Send it away, with nothing written. */
void sm_watchdog_dismiss(struct sm_watchdog *watchdog);
