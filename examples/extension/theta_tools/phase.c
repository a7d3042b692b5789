/* A cycle runs from one rising zero crossing to the next, and is taken to last as long as the one
 * before it. So 0 degrees is the crossing, 90 the peak and 270 the trough. */
#include "processor.h"

/* In the order of PhaseTrigger's states, and of the outputs that it gives to Layout.native. */
enum { PHASE_DEG, ENABLED };
enum { EVENTS, CYCLES };

struct phase {
    double rate_hz, least_uv;
    uint32_t text;

    double previous, peak_uv;
    uint64_t age;     /* samples since the crossing, counting it; 0 before the first */
    uint64_t due_age; /* 0 if this cycle has no event */
};

static void end_cycle(struct sm_processor *processor, const struct sm_wire *from, uint32_t row)
{
    struct phase *phase = processor->own;
    struct sm_wire *wire = processor->outputs[CYCLES];
    double *cycle = sm_add_row(wire, from->timestamps[row], from->packet.source_ts);
    cycle[0] = phase->rate_hz / (double)phase->age;
    cycle[1] = phase->peak_uv;
    sm_send(processor, wire);

    double wait = (double)phase->age * sm_get(processor, PHASE_DEG) / 360;
    phase->due_age = phase->peak_uv >= phase->least_uv ? 1 + (uint64_t)wait : 0;
}

static void take(struct sm_processor *processor, const struct sm_input *input)
{
    struct phase *phase = processor->own;
    const struct sm_wire *from = input->wire;
    for (uint32_t row = 0; row < from->packet.rows; row++) {
        double value = *sm_row(input, row);
        if (phase->previous < 0 && value >= 0) {
            if (phase->age)
                end_cycle(processor, from, row);
            phase->age = 1;
            phase->peak_uv = 0;
        } else if (phase->age) {
            phase->age++;
        }
        phase->previous = value;
        if (value > phase->peak_uv)
            phase->peak_uv = value;
        if (phase->due_age && phase->age == phase->due_age && sm_get(processor, ENABLED))
            sm_announce(processor, processor->outputs[EVENTS], phase->text, from->timestamps[row],
                        &from->packet);
    }
}

SM_PROCESSOR(phase, struct phase, take, 0);
