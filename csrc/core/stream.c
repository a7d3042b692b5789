#include "core/stream.h"

enum {
    PAUSE_US = 1000000,
    REMEMBERED = 64 /* bits in `arrived` */
};

static uint32_t periods(uint32_t step_us, uint32_t period_ns)
{
    /* Nearly every step is one period, and a Cortex-A9 has no divider. */
    uint32_t rounded_ns = step_us * 1000 + period_ns / 2;
    return rounded_ns < 2 * period_ns ? rounded_ns >= period_ns : rounded_ns / period_ns;
}

/* A block counts only if its steps are even, so that loss is not taken for another rate. */
static void measure_rate(struct sm_stream *stream, uint32_t step_us)
{
    if (!stream->open_block_steps++) {
        stream->open_block_us = 0;
        stream->shortest_step_us = stream->longest_step_us = step_us;
    }
    stream->open_block_us += step_us;
    if (step_us < stream->shortest_step_us)
        stream->shortest_step_us = step_us;
    if (step_us > stream->longest_step_us)
        stream->longest_step_us = step_us;
    if (stream->open_block_steps < SM_STREAM_BLOCK)
        return;
    if (stream->longest_step_us - stream->shortest_step_us <= 2)
        stream->block_us = stream->open_block_us;
    stream->open_block_steps = 0;
}

static void count_stale(struct sm_stream *stream, uint32_t back)
{
    if (back >= REMEMBERED) {
        stream->counts.reordered++;
    } else if (stream->arrived >> back & 1) {
        stream->counts.duplicates++;
    } else {
        stream->arrived |= (uint64_t)1 << back;
        stream->counts.reordered++;
        stream->counts.lost--;
    }
}

static void start_afresh(struct sm_stream *stream)
{
    stream->arrived = ~(uint64_t)0;
    stream->open_block_steps = 0;
}

enum sm_step sm_stream_advance(struct sm_stream *stream, uint64_t timestamp_us, uint32_t channels,
                               uint32_t period_ns)
{
    uint64_t newest_us = stream->timestamp_us;
    int ahead = timestamp_us > newest_us;
    uint64_t distance_us = ahead ? timestamp_us - newest_us : newest_us - timestamp_us;

    stream->counts.packets++;
    if (channels != stream->channels || (!ahead && distance_us > PAUSE_US)) {
        stream->counts.restarts += stream->channels != 0;
        stream->channels = channels;
        stream->timestamp_us = timestamp_us;
        stream->block_us = 0;
        start_afresh(stream);
        return SM_STEP_RESTART;
    }
    if (!ahead) {
        count_stale(stream, periods((uint32_t)distance_us, period_ns));
        return SM_STEP_STALE;
    }
    stream->timestamp_us = timestamp_us;
    if (distance_us > PAUSE_US) {
        stream->counts.pauses++;
        start_afresh(stream);
        return SM_STEP_GAP;
    }
    measure_rate(stream, (uint32_t)distance_us);
    uint32_t steps = periods((uint32_t)distance_us, period_ns);
    stream->arrived = (steps < REMEMBERED ? stream->arrived << steps : 0) | 1;
    if (steps > 1)
        stream->counts.lost += steps - 1;
    return steps == 1 ? SM_STEP_NEXT : SM_STEP_GAP;
}

int sm_stream_rate_differs(const struct sm_stream *stream, uint32_t period_ns)
{
    uint32_t expected_us = period_ns * SM_STREAM_BLOCK / 1000;
    uint32_t slack_us = expected_us / SM_RATE_TOLERANCE;
    return stream->block_us &&
           (stream->block_us > expected_us + slack_us || stream->block_us < expected_us - slack_us);
}
