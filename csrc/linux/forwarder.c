#include "linux/forwarder.h"

#include <stdatomic.h>
#include <string.h>

#include "core/guard.h"

enum { DMA_STATUS = 0x04, DMA_SOURCE = 0x18, DMA_LENGTH = 0x28, DMA_IDLE = 2 };
enum {
    MAX_POLLS = 1000000,
    ANY_PERIOD_NS = 31250, /* only the order of the timestamps matters here */
    QUIET_NS = 100000000,  /* without a packet, before a simulation follows the host's clock */
    LONGEST_STEP_US = 1000000
};

static uint32_t read_register(const struct sm_dma *dma, uint32_t offset)
{
    return dma->read ? dma->read(dma->context, offset)
                     : ((volatile uint32_t *)dma->context)[offset / 4];
}

static void write_register(const struct sm_dma *dma, uint32_t offset, uint32_t value)
{
    if (dma->read)
        dma->write(dma->context, offset, value);
    else
        ((volatile uint32_t *)dma->context)[offset / 4] = value;
}

static int transfer(const struct sm_dma *dma, uint32_t words)
{
#if defined(__arm__) || defined(__aarch64__)
    __asm__ volatile("dsb sy" ::: "memory"); /* the fabric is outside an ordinary fence's domain */
#else
    atomic_thread_fence(memory_order_seq_cst);
#endif
    write_register(dma, DMA_SOURCE, dma->buffer_address);
    write_register(dma, DMA_LENGTH, 4 * words);
    for (int poll = 0; poll < MAX_POLLS; poll++)
        if (read_register(dma, DMA_STATUS) & DMA_IDLE)
            return 1;
    return 0;
}

/* Whether it is a new sample, and how far it moves the amplifier's clock on. */
static int follow(struct sm_forwarder *forwarder, uint32_t *words, size_t bytes, uint32_t *step_us)
{
    struct sm_stream *stream = &forwarder->stream;
    struct sm_sample sample;
    *step_us = 0;
    if (!sm_packet_parse(forwarder->kernels, words, bytes, &sample))
        return 0;
    if (stream->channels && sample.timestamp_us > stream->timestamp_us)
        *step_us = (uint32_t)sm_earlier(sample.timestamp_us - stream->timestamp_us, UINT32_MAX);
    uint64_t breaks = stream->counts.pauses + stream->counts.restarts;
    enum sm_step step =
        sm_stream_advance(stream, sample.timestamp_us, sample.channels, ANY_PERIOD_NS);
    if (breaks != stream->counts.pauses + stream->counts.restarts)
        sm_lateness_restart(&forwarder->lateness);
    return step != SM_STEP_STALE;
}

void sm_forwarder_frame(struct sm_forwarder *forwarder, const uint32_t *packets, size_t count,
                        size_t packet_words, uint32_t *frames)
{
    _Alignas(64) uint32_t words[SM_MAX_PACKET_WORDS + 1];
    size_t parsed_bytes = 4 * (size_t)sm_earlier(packet_words, SM_MAX_PACKET_WORDS + 1);
    for (; count--; packets += packet_words, frames += SM_FRAME_HEADER_WORDS + packet_words) {
        memcpy(frames + SM_FRAME_HEADER_WORDS, packets, 4 * packet_words);
        memcpy(words, packets, parsed_bytes);
        frames[0] = 4 * (uint32_t)packet_words;
        follow(forwarder, words, parsed_bytes, frames + 1);
    }
}

int sm_forwarder_send(struct sm_forwarder *forwarder, uint64_t sender, uint32_t *words,
                      size_t bytes, uint64_t now_ns)
{
    const struct sm_dma *dma = &forwarder->dma;
    int streaming = now_ns - forwarder->heard_ns < forwarder->stream_timeout_us * UINT64_C(1000);
    if (forwarder->sender && sender != forwarder->sender && streaming) {
        forwarder->foreign++;
        return 0;
    }
    if (forwarder->stalled)
        return 0;
    uint32_t count = ((uint32_t)bytes + 3) / 4, step_us;
    uint64_t lateness_ns = 0;
    memcpy(dma->buffer + SM_FRAME_HEADER_WORDS, words, 4 * count);
    int is_new = follow(forwarder, words, bytes, &step_us);
    if (is_new) {
        forwarder->sender = sender;
        forwarder->heard_ns = now_ns;
        /* A simulation keeps the stream's own time, however slowly it runs. */
        if (dma->pass_time)
            dma->pass_time(dma->context, (uint32_t)sm_earlier(step_us, LONGEST_STEP_US));
        else
            lateness_ns =
                sm_lateness_measure(&forwarder->lateness, forwarder->stream.timestamp_us, now_ns);
    }
    dma->buffer[0] = (uint32_t)bytes;
    dma->buffer[1] = lateness_ns < UINT32_MAX ? (uint32_t)lateness_ns / 1000 : UINT32_MAX;
    forwarder->stalled = !transfer(dma, SM_FRAME_HEADER_WORDS + count);
    return is_new;
}

void sm_forwarder_idle(struct sm_forwarder *forwarder, uint64_t now_ns)
{
    const struct sm_dma *dma = &forwarder->dma;
    sm_lateness_idle(&forwarder->lateness);
    if (dma->pass_time && now_ns - forwarder->heard_ns > QUIET_NS)
        dma->pass_time(dma->context,
                       (uint32_t)sm_earlier((now_ns - forwarder->idle_ns) / 1000,
                                            QUIET_NS / 10000));
    forwarder->idle_ns = now_ns;
}
