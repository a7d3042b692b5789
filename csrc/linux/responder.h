/* What the engine is measured against: the least that a program can do between two sockets. */
#pragma once
#include "bench/thesis.h"
#include "linux/output.h"

struct sm_responder {
    int socket;
    struct sm_output output;
    struct sm_thesis *thesis; /* or NULL, to answer every 32nd packet unread */
    int cpu, priority;
    int stopping;
};

/* Spin until stopped, under the scheduler that the engine would get. */
void sm_respond(struct sm_responder *responder);
