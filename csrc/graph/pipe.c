/* Packets from one thread to one other. The sender never waits: a full pipe drops, and counts. */
#include <string.h>

#include "graph/flow.h"

struct sm_pipe {
    struct sm_ring ring;
    _Atomic uint64_t dropped;
    _Alignas(64) unsigned char parcels[];
};

size_t sm_pipe_memory(uint32_t parcel_bytes, uint32_t capacity)
{
    return sizeof(struct sm_pipe) + (size_t)parcel_bytes * capacity;
}

struct sm_pipe *sm_pipe_create(void *memory, uint32_t parcel_bytes, uint32_t capacity)
{
    struct sm_pipe *pipe = memset(memory, 0, sizeof *pipe);
    sm_ring_init(&pipe->ring, pipe->parcels, parcel_bytes, capacity);
    return pipe;
}

uint32_t sm_pipe_put(struct sm_pipe *pipe, const void *parcels, uint32_t count)
{
    uint32_t put = 0;
    for (const char *next = parcels; put < count && sm_ring_push(&pipe->ring, next); put++)
        next += pipe->ring.item_bytes;
    return put;
}

uint32_t sm_pipe_take(struct sm_pipe *pipe, void *parcels, uint32_t room)
{
    uint32_t taken = 0, bytes = pipe->ring.item_bytes;
    for (const void *parcel; taken < room && (parcel = sm_ring_peek(&pipe->ring)); taken++) {
        memcpy((char *)parcels + (size_t)taken * bytes, parcel, bytes);
        sm_ring_pop(&pipe->ring);
    }
    return taken;
}

uint32_t sm_pipe_waiting(struct sm_pipe *pipe)
{
    return sm_ring_used(&pipe->ring);
}

uint64_t sm_pipe_dropped(struct sm_pipe *pipe)
{
    return atomic_load_explicit(&pipe->dropped, memory_order_relaxed);
}

void sm_outlet_connect(struct sm_processor *processor, struct sm_pipe *pipe)
{
    __atomic_store_n(&processor->own, pipe, __ATOMIC_RELEASE);
}

void sm_outlet_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_pipe *pipe = __atomic_load_n(&processor->own, __ATOMIC_ACQUIRE);
    if (!pipe)
        return;
    const struct sm_wire *wire = input->wire;
    struct sm_parcel *parcel = sm_ring_vacancy(&pipe->ring);
    if (!parcel) {
        atomic_fetch_add_explicit(&pipe->dropped, 1, memory_order_relaxed);
        return;
    }
    const struct sm_flow *flow = processor->flow;
    *parcel = (struct sm_parcel){wire->packet, flow->taken_ns - flow->lateness_ns};
    uint64_t *timestamps = (uint64_t *)(parcel + 1);
    memcpy(timestamps, wire->timestamps, wire->packet.rows * sizeof *timestamps);
    double *values = (double *)(timestamps + wire->capacity);
    for (uint32_t row = 0; row < wire->packet.rows; row++)
        memcpy(values + (size_t)row * input->columns, sm_row(input, row),
               input->columns * sizeof *values);
    sm_ring_fill(&pipe->ring);
}

int sm_inlet_pass(struct sm_flow *flow, const struct sm_inlet *inlet, uint64_t now_ns)
{
    const struct sm_parcel *parcel = sm_ring_peek(&inlet->pipe->ring);
    struct sm_wire *wire = inlet->wire;
    /* A recording that plays in real time is sent ahead, and paced here. */
    if (!parcel || (parcel->origin_ns > now_ns && !flow->replay))
        return 0;
    wire->packet = parcel->packet;
    wire->timestamps = (uint64_t *)(parcel + 1);
    wire->values = (double *)(wire->timestamps + wire->capacity);
    if (flow->replay)
        now_ns = flow->replay->now_ns; /* which the last parcel may have moved */
    sm_flow_begin(flow, now_ns, now_ns - sm_earlier(parcel->origin_ns, now_ns));
    sm_flow_show(flow, wire);
    sm_ring_pop(&inlet->pipe->ring);
    sm_flow_finish(flow);
    return 1;
}
