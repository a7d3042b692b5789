/* The processors of a graph that share a thread. The engine's own thread has the source, the
 * matcher and the outputs. Packets pass to other threads, and to Python, through pipes. */
#pragma once
#include "core/replay.h"
#include "graph/include/processor.h"

/* Only one packet in this many is timed. It is prime, so that no batch keeps step with it. */
enum { SM_TIMED_ONE_IN = 251 };

/* What a pipe holds. Each is followed by its wire's capacity of timestamps, and then of rows. */
struct sm_parcel {
    struct sm_header packet;
    uint64_t origin_ns; /* when its cause would have come, had it been punctual */
};

struct sm_pipe;

struct sm_inlet {
    struct sm_pipe *pipe;
    struct sm_wire *wire;
};

struct sm_flow {
    struct sm_engine *engine;    /* on the engine's thread alone */
    struct sm_processor *source; /* if an amplifier's samples come here */
    struct sm_replay *replay;    /* unless it is live */
    struct sm_processor **sleepers;
    struct sm_inlet *inlets;
    uint32_t sleeper_count, inlet_count;
    uint64_t (*now_ns)(void *context);
    void *context;

    uint64_t host_us, stream_us; /* the two clocks; neither goes back */
    uint64_t began_us;
    uint64_t taken_ns, lateness_ns; /* of the cause in hand */
    uint64_t fed_ns;                /* when an inlet last had a packet */
    uint32_t until_timed, timing;
    uint64_t nested_ns;
};

/* The capacity is a power of two. The memory is 64-byte aligned, and is all touched. */
size_t sm_pipe_memory(uint32_t parcel_bytes, uint32_t capacity);
struct sm_pipe *sm_pipe_create(void *memory, uint32_t parcel_bytes, uint32_t capacity);
/* These return how many there was room for. */
uint32_t sm_pipe_put(struct sm_pipe *pipe, const void *parcels, uint32_t count);
uint32_t sm_pipe_take(struct sm_pipe *pipe, void *parcels, uint32_t room);
uint32_t sm_pipe_waiting(struct sm_pipe *pipe);
/* Packets that a processor could not put, because the reader was too slow. */
uint64_t sm_pipe_dropped(struct sm_pipe *pipe);

/* A processor whose `own` is a pipe, or none. Another thread may connect it at any time. */
void sm_outlet_connect(struct sm_processor *processor, struct sm_pipe *pipe);
void sm_outlet_take(struct sm_processor *processor, const struct sm_input *input);
void sm_flow_emit(struct sm_processor *processor, struct sm_wire *wire);

/* Take what waits in the inlets, and wake what is due. Returns the time by which to call again. */
uint64_t sm_flow_serve(struct sm_flow *flow, uint64_t now_ns);
/* Only the first, and all of it. Returns whether there was any. */
int sm_flow_drain(struct sm_flow *flow, uint64_t now_ns);

/* C only */

/* Something new is in hand. */
void sm_flow_begin(struct sm_flow *flow, uint64_t now_ns, uint64_t lateness_ns);
/* Wake what the cause in hand has made due. */
void sm_flow_finish(struct sm_flow *flow);
void sm_flow_call(struct sm_flow *flow, const struct sm_input *input);
/* Show the oldest parcel of an inlet to its wire's readers. Returns whether one was due. */
int sm_inlet_pass(struct sm_flow *flow, const struct sm_inlet *inlet, uint64_t now_ns);
void sm_flow_show(struct sm_flow *flow, struct sm_wire *wire);
