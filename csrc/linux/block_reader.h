/* Tell an engine what it cannot know of samples that come in blocks: how old each is, and which
 * were taken during its own pulses. */
#pragma once
#include "linux/block_ring.h"

enum { SM_PULSE_SPANS = 64 };

struct sm_block_reader {
    const struct sm_block_ring *ring;
    struct sm_engine *engine;
    uint32_t restarts;
    uint64_t pulses;
    /* A queue of the origins between which a pulse may show, for samples that have yet to come. */
    struct {
        uint64_t from_ns, until_ns;
    } spans[SM_PULSE_SPANS];
    uint32_t spans_begun, spans_ended;
    uint64_t blanked_us; /* where the last blank of the oldest span began */
    int blanking;
};

void sm_block_reader_init(struct sm_block_reader *reader, const struct sm_block_ring *ring,
                          struct sm_engine *engine);
/* The next sample, which the engine now expects, or NULL. Pop it once the engine has had it. */
struct sm_slot *sm_block_reader_next(struct sm_block_reader *reader);
/* Call it after anything that may have pulsed, with a time from before that. */
void sm_block_reader_note_pulses(struct sm_block_reader *reader, uint64_t since_ns);
