/* Copies of the stream's packets, from the real-time thread to the host. Neither ever waits. */
#pragma once
#include <stddef.h>
#include <stdint.h>

struct sm_tap;

/* The capacity, in words, is a power of two. The memory is 64-byte aligned, and is all touched. */
size_t sm_tap_memory(uint32_t capacity);
struct sm_tap *sm_tap_create(void *memory, uint32_t capacity);

/* The real-time side. The packet has been parsed. A full tap keeps what it has, and counts it. */
void sm_tap_put(struct sm_tap *tap, const uint32_t *packet);

/* The host's side. Takes whole packets of one size, at most `room` words, and counts the words. */
uint32_t sm_tap_take(struct sm_tap *tap, uint32_t *words, uint32_t room);
uint32_t sm_tap_waiting(struct sm_tap *tap); /* words */
uint64_t sm_tap_lost(struct sm_tap *tap);    /* packets */
