/* The matching task, as the link controls it. */
#pragma once
#include "core/link.h"

/* From here on the task is the engine's real-time side. */
void sm_matching_start(struct sm_engine *engine, const struct sm_link_start *start);
/* Only for an engine that is disarmed. */
void sm_matching_stop(void);
void sm_matching_count(struct sm_firmware_counts *counts);
