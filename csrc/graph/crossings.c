/* The detectors that stand on a fixed threshold, and the rate of their spikes. */
#include <math.h>
#include <string.h>

#include "graph/detectors.h"
#include "graph/vectors.h"

enum { SPIKES, EVENTS };

SM_VECTORISED static int crosses(double *restrict previous, const double *restrict values,
                                 size_t channels, double sign, double threshold)
{
    int64_t any = 0;
    for (size_t i = 0; i < channels; i++) {
        any |= (sign * previous[i] <= threshold) & (threshold < sign * values[i]);
        previous[i] = values[i];
    }
    return any != 0;
}

void sm_level_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_level *level = processor->own;
    const struct sm_wire *from = input->wire;
    struct sm_wire *wire = *processor->outputs;
    double sign = sm_get(processor, SM_LEVEL_UPSLOPE) ? 1 : -1;
    double threshold = sign * sm_get(processor, SM_LEVEL_THRESHOLD);
    for (uint32_t row = 0; row < from->packet.rows; row++, level->started = 1) {
        int crossed = crosses(level->previous, sm_row(input, row), input->columns, sign, threshold);
        if (level->blocked) {
            level->blocked--;
        } else if (crossed && level->started) {
            level->blocked = (uint64_t)sm_get(processor, SM_LEVEL_BLOCK);
            /* Falcon's files number these events by the packet that they were found in. */
            wire->packet = from->packet;
            wire->packet.hardware_ts = *wire->timestamps = from->timestamps[row];
            wire->packet.rows = 1;
            wire->packet.text = level->text;
            *wire->values = (double)from->packet.serial_number;
            processor->emit(processor, wire);
        }
    }
}

/* Returns whether a spike has ended with a peak. */
static int follow_spike(struct sm_spikes *spikes, const double *values, uint32_t channels)
{
    for (uint32_t i = 0; i < channels; i++) {
        int turned = spikes->slopes[i] > 0 && values[i] < spikes->previous[i];
        if (turned && !(spikes->peaked >> i & 1))
            spikes->amplitudes[i] = spikes->previous[i];
        spikes->peaked |= (uint32_t)turned << i;
    }
    if (--spikes->countdown && spikes->peaked != (1u << channels) - 1)
        return 0;
    spikes->countdown = 0;
    return spikes->peaked != 0;
}

static void look_at(struct sm_spikes *spikes, struct sm_wire *wire, const double *raw,
                    uint64_t timestamp)
{
    uint32_t channels = wire->width;
    double values[SM_SPIKE_CHANNELS];
    int crossed = 0;
    for (uint32_t i = 0; i < channels; i++) {
        values[i] = spikes->sign * raw[i];
        crossed |= spikes->previous[i] <= spikes->threshold && spikes->threshold < values[i];
    }
    if (!spikes->countdown && crossed) {
        spikes->timestamp = timestamp;
        spikes->peaked = 0;
        spikes->countdown = (uint64_t)spikes->lifetime;
        memcpy(spikes->amplitudes, spikes->previous, sizeof spikes->amplitudes);
    } else if (spikes->countdown && follow_spike(spikes, values, channels)) {
        memcpy(sm_add_row(wire, spikes->timestamp, 0), spikes->amplitudes,
               channels * sizeof *values);
    }
    for (uint32_t i = 0; i < channels; i++) {
        if (spikes->countdown && values[i] != spikes->previous[i])
            spikes->slopes[i] = values[i] - spikes->previous[i];
        spikes->previous[i] = values[i];
    }
}

void sm_spikes_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_spikes *spikes = processor->own;
    const struct sm_wire *from = input->wire;
    struct sm_wire *wire = processor->outputs[SPIKES];
    if (!spikes->taken) {
        spikes->first = from->packet;
        spikes->threshold = sm_get(processor, SM_SPIKES_THRESHOLD);
        spikes->lifetime = sm_get(processor, SM_SPIKES_LIFETIME);
    }
    for (uint32_t row = 0; row < from->packet.rows; row++)
        look_at(spikes, wire, sm_row(input, row), from->timestamps[row]);
    if (++spikes->taken < spikes->packets)
        return;
    spikes->taken = 0;
    if (wire->packet.rows)
        sm_announce(processor, processor->outputs[EVENTS],
                    wire->packet.rows > 1 ? spikes->many_text : spikes->one_text,
                    spikes->first.hardware_ts, &spikes->first);
    wire->packet.hardware_ts = spikes->first.hardware_ts;
    wire->packet.source_ts = spikes->first.source_ts;
    sm_send(processor, wire);
}

void sm_mua_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_mua *mua = processor->own;
    const struct sm_header *packet = &input->wire->packet;
    struct sm_mua_buffer *buffer = mua->open + packet->serial_number % SM_MUA_LEAD;
    if (buffer->serial_number != packet->serial_number)
        *buffer = (struct sm_mua_buffer){.serial_number = packet->serial_number};
    buffer->spikes += packet->rows;
    if (++buffer->slots < mua->slots)
        return;
    if (!mua->buffers)
        mua->bin_ms = sm_get(processor, SM_MUA_BIN_MS);
    mua->spikes += buffer->spikes;
    if (++mua->buffers + 0.5 < mua->bin_ms / mua->buffer_ms)
        return;
    double *row = sm_add_row(*processor->outputs, packet->hardware_ts, packet->source_ts);
    row[0] = mua->spikes / mua->bin_ms * 1000;
    row[1] = mua->spikes;
    row[2] = mua->bin_ms;
    mua->spikes = mua->buffers = 0;
    sm_set(processor, SM_MUA_RATE, row[0]);
    sm_send(processor, *processor->outputs);
}
