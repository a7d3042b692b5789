/* The lines, as one system call on a descriptor that is already open. */
#pragma once
#include "core/port.h"

enum sm_output_kind {
    SM_OUTPUT_NONE,
    SM_OUTPUT_GPIO,   /* a line request */
    SM_OUTPUT_UDP,    /* a connected socket */
    SM_OUTPUT_BYTE,   /* a terminal: the rising lines, when any rise */
    SM_OUTPUT_LEVELS, /* a terminal: all levels, at every change */
    SM_OUTPUT_RTS,
    SM_OUTPUT_DTR,
    SM_OUTPUT_TEXT, /* a terminal: the name of the cause, when its line rises */
    SM_OUTPUT_QUEUE, /* a socket to the process that drives the lines */
    SM_OUTPUT_GROUP /* several outputs, whose lines follow one another */
};

enum { SM_TEXT_BYTES = 128 };

struct sm_output {
    enum sm_output_kind kind;
    int fd;
    uint32_t lines; /* how many it has */
    uint64_t taken_ns, clock_ns; /* for a datagram: the newest packet, and the last look */
    struct sm_output *parts;     /* of a group, until its lines are all given out */
    const char *texts;           /* SM_TEXT_BYTES for each cause, padded with zeros */
    const double *character;     /* unless absent or negative, the code to send in place of a text */
};

/* Take up to SM_LINES lines of a chip as outputs, all low. Returns a descriptor, or -errno. */
int sm_gpio_request(int chip, const uint32_t *offsets, uint32_t count);

struct sm_edge;
/* An sm_port's clock, write and cancel, with an sm_output as its context. */
uint64_t sm_output_clock(void *context);
int sm_output_write(void *context, const struct sm_edge *edge);
void sm_output_cancel(void *context);
