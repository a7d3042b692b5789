#include "core/replay.h"

static uint64_t read_clock(void *context)
{
    return ((struct sm_replay *)context)->now_ns;
}

static int write_nothing(void *context, const struct sm_edge *edge)
{
    (void)context, (void)edge;
    return 0;
}

void sm_replay_start(struct sm_replay *replay, struct sm_engine *engine,
                     const struct sm_kernels *kernels)
{
    *replay = (struct sm_replay){.engine = engine, .kernels = kernels};
    struct sm_port port = {.context = replay, .now_ns = read_clock, .write = write_nothing};
    sm_engine_attach(engine, kernels, port);
}

void sm_replay_advance(struct sm_replay *replay, uint64_t timestamp_us)
{
    const struct sm_stream *stream = sm_engine_stream(replay->engine);
    if (!stream->channels || timestamp_us <= stream->timestamp_us)
        return;
    /* No rule is longer than this, and a wild timestamp must not wrap the clock. */
    uint64_t step_us = sm_earlier(timestamp_us - stream->timestamp_us, UINT32_MAX);
    uint64_t until_ns = replay->now_ns + step_us * 1000;
    for (uint64_t due_ns; (due_ns = sm_engine_serve(replay->engine, replay->now_ns)) <= until_ns;)
        replay->now_ns = due_ns;
    replay->now_ns = until_ns;
}

size_t sm_replay_feed(struct sm_replay *replay, const uint32_t *packets, size_t count,
                      size_t packet_words)
{
    /* A copy, since the parser may swap bytes. An overlong packet is cut, and stays too long. */
    _Alignas(64) uint32_t words[SM_MAX_PACKET_WORDS + 1];
    size_t bytes = (size_t)sm_earlier(packet_words, SM_MAX_PACKET_WORDS + 1) * sizeof *words;
    size_t fed = 0;
    for (; fed < count && sm_engine_has_room(replay->engine); fed++) {
        struct sm_sample sample;
        __builtin_memcpy(words, packets + fed * packet_words, bytes);
        sm_engine_idle(replay->engine);
        if (sm_packet_parse(replay->kernels, words, bytes, &sample)) {
            sm_replay_advance(replay, sample.timestamp_us);
            sm_engine_accept(replay->engine, 0, &sample, replay->now_ns);
        } else {
            sm_engine_receive(replay->engine, 0, words, bytes, replay->now_ns); /* counts it */
        }
    }
    return fed;
}
