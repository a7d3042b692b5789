/* The columns of the decoder's streams. Their timestamps are in microseconds. */
#pragma once
#include "decoder/decoder.h"
#include "graph/flow.h"

/* Two LEDs, in the camera's units. A tracking row ends with the fraction. */
enum sm_position_column {
    SM_POSITION_X,
    SM_POSITION_Y,
    SM_POSITION_X2,
    SM_POSITION_Y2,
    SM_POSITION_SEGMENT,
    SM_POSITION_FRACTION,
    SM_POSITION_BIN, /* SM_NOWHERE while tracking is lost */
    SM_POSITION_SPEED,
    SM_POSITION_COLUMNS
};

/* SM_SHARP_SLOTS groups start at the last. Then come the likelihood, posterior and states. */
enum sm_decoded_column {
    SM_DECODED_LEFT_US,
    SM_DECODED_RIGHT_US,
    SM_DECODED_SPIKES,
    SM_DECODED_BIN,
    SM_DECODED_SPEED,
    SM_DECODED_TASK_STATE,
    SM_DECODED_LIKELIHOOD_CREDIBLE,
    SM_DECODED_POSTERIOR_CREDIBLE,
    SM_DECODED_WAIT_US,
    SM_DECODED_WORK_US,
    SM_DECODED_OVERDUE_US, /* how far the clock had gone past it, which shows a gap */
    SM_DECODED_SHARP
};

/* The mark starts at the last, and the intensity follows. */
enum sm_scored_column {
    SM_SCORED_GROUP,
    SM_SCORED_OUTCOME,
    SM_SCORED_BIN,
    SM_SCORED_SPEED,
    SM_SCORED_STORED,
    SM_SCORED_CREDIBLE,
    SM_SCORED_WAIT_US,
    SM_SCORED_WORK_US,
    SM_SCORED_MARK
};

enum sm_task_state { SM_TASK_TRAINING = 1, SM_TASK_FEEDBACK };

enum { SM_STALE_FRAME_US = 500000 };

/* C only */

static inline int sm_is_stale(uint64_t frame_us, uint64_t now_us)
{
    return (now_us > frame_us ? now_us - frame_us : frame_us - now_us) > SM_STALE_FRAME_US;
}
