/* Pass datagrams on to the fabric through an AXI DMA in simple mode. The fabric judges them all;
 * this side only adds what it cannot know: who sent them, and how late they are. */
#pragma once
#include "core/lateness.h"
#include "core/packet.h"
#include "core/stream.h"

/* Before each datagram: its bytes, then its lateness, or in a replay the time since the last. */
enum { SM_FRAME_HEADER_WORDS = 2 };

/* The DMA's registers: mapped at `context`, or if there is a `read`, those of a simulation. */
struct sm_dma {
    void *context;
    uint32_t (*read)(void *context, uint32_t offset);
    void (*write)(void *context, uint32_t offset, uint32_t value);
    void (*pass_time)(void *context, uint32_t us); /* a simulation is told the time */
    uint32_t *buffer;                              /* not cached, and as long as one frame */
    uint32_t buffer_address;
};

struct sm_forwarder {
    struct sm_dma dma;
    const struct sm_kernels *kernels;
    uint32_t stream_timeout_us;
    struct sm_stream stream;
    struct sm_lateness lateness;
    uint64_t sender, foreign, heard_ns, idle_ns;
    int stalled; /* the DMA did not finish. Nothing more is sent, so the fabric faults */
};

/* Frame packets for a replay. Each takes SM_FRAME_HEADER_WORDS more than its own words. */
void sm_forwarder_frame(struct sm_forwarder *forwarder, const uint32_t *packets, size_t count,
                        size_t packet_words, uint32_t *frames);

/* C only */

/* Returns, once the fabric has it, whether it was a new sample of the stream. */
int sm_forwarder_send(struct sm_forwarder *forwarder, uint64_t sender, uint32_t *words,
                      size_t bytes, uint64_t now_ns);
void sm_forwarder_idle(struct sm_forwarder *forwarder, uint64_t now_ns);
