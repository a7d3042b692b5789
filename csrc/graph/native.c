#include "graph/native.h"

static enum sm_native_mistake examine(const struct sm_native *native, const struct sm_wire *wire)
{
    uint32_t output = 0;
    while (output < native->output_count && native->processor.outputs[output] != wire)
        output++;
    if (output == native->output_count)
        return SM_NATIVE_UNKNOWN_WIRE;
    if (wire->packet.rows > wire->capacity)
        return SM_NATIVE_OVERFILLED;
    const struct sm_native_texts *known = native->outputs + output;
    for (uint32_t i = 0; i < known->count; i++)
        if (known->texts[i] == wire->packet.text)
            return SM_NATIVE_SOUND;
    return known->count ? SM_NATIVE_UNKNOWN_EVENT : SM_NATIVE_SOUND;
}

void sm_native_emit(struct sm_processor *processor, struct sm_wire *wire)
{
    struct sm_native *native = (struct sm_native *)processor;
    if (native->mistake)
        return;
    enum sm_native_mistake mistake = examine(native, wire);
    if (mistake)
        __atomic_store_n(&native->mistake, mistake, __ATOMIC_RELAXED);
    else
        sm_flow_emit(processor, wire);
}

enum sm_native_mistake sm_native_first_mistake(const struct sm_native *native)
{
    return __atomic_load_n(&native->mistake, __ATOMIC_RELAXED);
}
