/* Rules on what is decoded and on where the head points. Each enum of states follows a rule's. */
#pragma once
#include "decoder/rule_gate.h"

enum sm_remote_state {
    SM_REMOTE_THRESHOLD = SM_RULE_STATES,
    SM_REMOTE_OTHER_THRESHOLD,
    SM_REMOTE_TETRODES,
    SM_REMOTE_WELL_DISTANCE
};

enum sm_remote_column {
    SM_REPRESENTED_ANNOUNCED,
    SM_REPRESENTED_LEFT_US,
    SM_REPRESENTED_RIGHT_US,
    SM_REPRESENTED_TARGET_MASS,
    SM_REPRESENTED_OTHER_MASS,
    SM_REPRESENTED_TETRODES,
    SM_REPRESENTED_DISTANCE_CM,
    SM_REPRESENTED_BIN,
    SM_REPRESENTED_SPEED,
    SM_REPRESENTED_TASK_STATE,
    SM_REPRESENTED_THRESHOLD,
    SM_REPRESENTED_OTHER_THRESHOLD
};

/* Its slots are the decoded bins, and any position. Region 0 is the target. */
struct sm_remote {
    struct sm_rule_gate gate;
    const uint32_t *columns, *region_ends; /* of a decoded row, region after region */
    uint32_t regions, window, groups;
    uint64_t bin_us, longest_overdue_us;

    double *masses;        /* [time bin % window][region] */
    uint64_t *sharp_until; /* for each group, the count of bins at which it leaves the window */
    uint64_t count, unbroken_us;
};

enum sm_head_state {
    SM_HEAD_DURATION = SM_RULE_STATES,
    SM_HEAD_STEADINESS,
    SM_HEAD_TOLERANCE,
    SM_HEAD_REVERSED,
    SM_HEAD_WELL_DISTANCE
};

enum sm_head_column {
    SM_FACING_ANNOUNCED,
    SM_FACING_WELL,
    SM_FACING_ANGLE,
    SM_FACING_BEARING,
    SM_FACING_SPREAD,
    SM_FACING_DISTANCE_CM,
    SM_FACING_X,
    SM_FACING_Y,
    SM_FACING_TASK_STATE
};

struct sm_heading {
    uint64_t time_us;
    double degrees;
};

struct sm_head {
    struct sm_rule_gate gate;
    const double *wells; /* x and y of each */
    uint32_t well_count, room;

    struct sm_heading *past; /* a ring */
    uint64_t count;          /* of frames since the direction was last unknown */
};

void sm_remote_take(struct sm_processor *processor, const struct sm_input *input);
void sm_head_take(struct sm_processor *processor, const struct sm_input *input);
