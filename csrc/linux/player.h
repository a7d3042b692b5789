/* The simulated amplifier's sender: one thread fills a ring, another sends each packet on time. */
#pragma once
#include <stdint.h>

struct sm_player {
    int socket;
    uint32_t address; /* IPv4, in host order */
    uint16_t port;
    int spin;
    int64_t least_gap_ns; /* between two sends, so that catching up is never a burst */
    uint32_t packet_bytes;
    uint32_t slots;
    const uint32_t *packets;
    const int64_t *due_ns; /* for each slot, from the start of playing */
    int64_t *sent_ns;      /* for each slot, CLOCK_REALTIME just before the send */
    /* Shared between the threads; use the functions below. */
    uint64_t queued;
    uint64_t sent;
    int64_t worst_lateness_ns;
    int stopping;
};

/* Send until stopped. Returns 0, or the errno of a failed send. */
int sm_player_run(struct sm_player *player);

/* Hand over the next `count` slots, once they are filled. */
void sm_player_queue(struct sm_player *player, uint32_t count);
uint64_t sm_player_sent(const struct sm_player *player);
int64_t sm_player_worst_lateness_ns(const struct sm_player *player);
void sm_player_stop(struct sm_player *player);
