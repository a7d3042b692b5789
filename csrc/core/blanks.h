/* Log what the detector hides: a blank, and within it which sites see all the same.
 *
 * A blank covers every site until an event says otherwise, so saying less errs on the safe side.
 */
#pragma once
#include "core/detector.h"
#include "core/guard.h"

/* The most events that one sample gives. */
enum { SM_BLANK_LOG_EVENTS = 3 + 2 * SM_SITE_WORDS };

struct sm_blank_log {
    uint32_t hidden;                /* as last logged: a mask of sm_hidden */
    uint64_t seeing[SM_SITE_WORDS]; /* and the sites that see despite it */
    int new_plan;                   /* so those places now mean other sites */
    uint64_t window;
    uint32_t window_events;
};

/* After each accepted sample. */
void sm_log_blank(struct sm_blank_log *log, const struct sm_detector *detector,
                  struct sm_guard *guard);
/* And then, if it was hidden. */
void sm_log_seeing(struct sm_blank_log *log, const struct sm_detector *detector,
                   struct sm_guard *guard);
