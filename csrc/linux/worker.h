/* A thread for the part of a graph that asks for one. */
#pragma once
#include "graph/flow.h"

enum sm_wait { SM_WAIT_SLEEP, SM_WAIT_YIELD, SM_WAIT_SPIN };

struct sm_worker {
    struct sm_flow *flow;
    enum sm_wait wait;
    int cpu, priority; /* -1 and 0 ask for nothing */
    int ready, error;  /* an errno value, if either was refused */
    int stopping;
};

/* Serve the flow until it is stopped and its inlets are empty. */
void sm_work(struct sm_worker *worker);
