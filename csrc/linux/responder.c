#include "linux/responder.h"

#include <sched.h>
#include <sys/socket.h>

#include "linux/realtime.h"

void sm_respond(struct sm_responder *responder)
{
    uint32_t words[SM_MAX_PACKET_WORDS], packets = 0;
    struct sm_output *output = &responder->output;
    struct sm_throttle throttle = {0};
    if (!sm_pin(responder->cpu) && !sm_set_scheduler(SCHED_FIFO, responder->priority))
        sm_throttle_init(&throttle, SCHED_FIFO, responder->priority);
    while (!__atomic_load_n(&responder->stopping, __ATOMIC_RELAXED)) {
        if (recv(responder->socket, words, sizeof words, MSG_DONTWAIT) <= 0)
            continue;
        int unit = ++packets % 32 ? -1 : 0;
        if (responder->thesis) {
            output->taken_ns = sm_output_clock(output);
            unit = sm_thesis_match(responder->thesis, (int32_t *)words + SM_WORD_SAMPLES);
            sm_output_clock(output);
        }
        if (unit < 0) {
            sm_throttle_avoid(&throttle, sm_output_clock(output), 1);
            continue;
        }
        uint64_t timestamp_us = (uint64_t)words[SM_WORD_TIME_HIGH] << 32 | words[SM_WORD_TIME_LOW];
        sm_output_write(output, &(struct sm_edge){timestamp_us, 1, (uint32_t)unit, 1});
    }
}
