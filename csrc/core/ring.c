#include "core/ring.h"

#include <stddef.h>

static void *slot(const struct sm_ring *ring, uint32_t count)
{
    return ring->items + (size_t)(count & (ring->capacity - 1)) * ring->item_bytes;
}

void sm_ring_init(struct sm_ring *ring, void *items, uint32_t item_bytes, uint32_t capacity)
{
    *ring = (struct sm_ring){.items = items, .item_bytes = item_bytes, .capacity = capacity};
    __builtin_memset(items, 0, (size_t)item_bytes * capacity);
}

uint32_t sm_ring_used(struct sm_ring *ring)
{
    return atomic_load_explicit(&ring->pushed, memory_order_acquire) -
           atomic_load_explicit(&ring->popped, memory_order_acquire);
}

void *sm_ring_vacancy(struct sm_ring *ring)
{
    if (sm_ring_used(ring) == ring->capacity)
        return NULL;
    return slot(ring, atomic_load_explicit(&ring->pushed, memory_order_relaxed));
}

void sm_ring_fill(struct sm_ring *ring)
{
    uint32_t pushed = atomic_load_explicit(&ring->pushed, memory_order_relaxed);
    atomic_store_explicit(&ring->pushed, pushed + 1, memory_order_release);
}

int sm_ring_push(struct sm_ring *ring, const void *item)
{
    void *vacancy = sm_ring_vacancy(ring);
    if (!vacancy) {
        ring->dropped++;
        return 0;
    }
    __builtin_memcpy(vacancy, item, ring->item_bytes);
    sm_ring_fill(ring);
    return 1;
}

const void *sm_ring_peek(struct sm_ring *ring)
{
    if (!sm_ring_used(ring))
        return NULL;
    return slot(ring, atomic_load_explicit(&ring->popped, memory_order_relaxed));
}

void sm_ring_pop(struct sm_ring *ring)
{
    uint32_t popped = atomic_load_explicit(&ring->popped, memory_order_relaxed);
    atomic_store_explicit(&ring->popped, popped + 1, memory_order_release);
}
