/* Processors of events. Times are on the processor's clock, and 0 stands for never yet. */
#pragma once
#include "graph/flow.h"

enum { SM_BACKLOG = 256 }; /* events that a processor can hold; it drops any more */

struct sm_ticker {
    const uint32_t *texts;
    uint32_t count;
    double period_us, next_us;
    uint64_t random;
};

enum { SM_NO_TEXT = 0xFFFF };

/* Its one state, if it has a target, is whether the newest event was that. */
struct sm_convert {
    const uint32_t *texts; /* for each text */
    uint32_t target;
};

struct sm_sync_slot {
    uint32_t taken, given;
    uint64_t timestamps[SM_BACKLOG];
    uint8_t is_target[SM_BACKLOG];
};

struct sm_sync {
    struct sm_sync_slot *slots;
    uint32_t count, target, waiting; /* slots that hold an event */
};

struct sm_held {
    uint64_t due_us;
    struct sm_header cause;
    uint64_t lateness_ns; /* that it will have even if it is released on time */
};

/* In order of time. */
struct sm_queue {
    uint32_t count;
    struct sm_held held[SM_BACKLOG];
};

/* Its first `slots` inputs are events, and the rest block them. */
struct sm_veto {
    uint64_t *arrived_us; /* for each slot */
    uint32_t slots, criterion, target;
    uint64_t block_us, wait_us, sync_us, blocked_us;
    struct sm_queue candidates;
};

enum sm_gate_state { SM_GATE_WINDOW_MS, SM_GATE_OPEN_OUTSIDE };

/* Its first `slots` inputs are events, and the rest open the gate. */
struct sm_gate {
    uint32_t slots;
    uint64_t opened_us;
    struct sm_queue undecided;
};

enum sm_scheduler_state {
    SM_SCHEDULER_DETECTION_ONLY,
    SM_SCHEDULER_DELAYED,
    SM_SCHEDULER_LOCKOUT_MS,
    SM_SCHEDULER_ANALYSIS_MS,
    SM_SCHEDULER_ANALYSIS_ENABLED
};

struct sm_scheduler {
    uint32_t detection_text, delayed_text, ontime_text;
    uint32_t locks_detection, locks_stimulation;
    uint32_t shortest_ms, longest_ms;
    const uint64_t *starts_us; /* of the lockouts of analysis, after a stimulus */
    uint32_t start_count;
    uint64_t random, detected_us, stimulated_us, deaf_until_us;
    struct sm_queue stimuli, deafenings;
};

void sm_ticker_wake(struct sm_processor *processor);
void sm_convert_take(struct sm_processor *processor, const struct sm_input *input);
void sm_sync_take(struct sm_processor *processor, const struct sm_input *input);
void sm_veto_take(struct sm_processor *processor, const struct sm_input *input);
void sm_veto_wake(struct sm_processor *processor);
void sm_gate_take(struct sm_processor *processor, const struct sm_input *input);
void sm_gate_wake(struct sm_processor *processor);
void sm_scheduler_take(struct sm_processor *processor, const struct sm_input *input);
void sm_scheduler_wake(struct sm_processor *processor);
void sm_discard_take(struct sm_processor *processor, const struct sm_input *input);

/* C only */

/* Whether no more than this many whole milliseconds lie between two times. */
static inline int sm_within(uint64_t one_us, uint64_t other_us, double period_ms)
{
    uint64_t apart_us = one_us > other_us ? one_us - other_us : other_us - one_us;
    return one_us && other_us && (double)(apart_us / 1000) <= period_ms;
}
