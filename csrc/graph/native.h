/* A user's processor. What it emits is checked, since the rest of the graph trusts its inputs. */
#pragma once
#include "graph/flow.h"

enum sm_native_mistake {
    SM_NATIVE_SOUND,
    SM_NATIVE_OVERFILLED,
    SM_NATIVE_UNKNOWN_EVENT,
    SM_NATIVE_UNKNOWN_WIRE
};

/* The events that an output was described with. Other kinds of output have none. */
struct sm_native_texts {
    const uint32_t *texts;
    uint32_t count;
};

struct sm_native {
    struct sm_processor processor;
    const struct sm_native_texts *outputs;
    uint32_t output_count;
    enum sm_native_mistake mistake; /* the first, after which nothing that it emits is shown */
};

void sm_native_emit(struct sm_processor *processor, struct sm_wire *wire);
enum sm_native_mistake sm_native_first_mistake(const struct sm_native *native);
