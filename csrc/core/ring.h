/* A queue from one thread to one other. Neither ever waits. */
#pragma once
#include <stdatomic.h>
#include <stdint.h>

struct sm_ring {
    unsigned char *items;
    uint32_t item_bytes, capacity;
    /* A cache line for each side. */
    _Alignas(64) atomic_uint pushed;
    uint64_t dropped; /* only the producer may read this */
    _Alignas(64) atomic_uint popped;
};

/* The capacity is a power of two. All of the items' memory is touched. */
void sm_ring_init(struct sm_ring *ring, void *items, uint32_t item_bytes, uint32_t capacity);
uint32_t sm_ring_used(struct sm_ring *ring);

/* A full ring keeps what it has, counts the item as dropped, and returns 0. */
int sm_ring_push(struct sm_ring *ring, const void *item);
/* The same in two steps, with no copy: where to write the next item or NULL, and then "written". */
void *sm_ring_vacancy(struct sm_ring *ring);
void sm_ring_fill(struct sm_ring *ring);

/* The oldest item or NULL. It stays in the ring until popped, so a pop can mean "done". */
const void *sm_ring_peek(struct sm_ring *ring);
void sm_ring_pop(struct sm_ring *ring);
