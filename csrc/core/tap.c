#include "core/tap.h"

#include "core/packet.h"
#include "core/ring.h"

/* A ring of words, not of packets, since their size is not known until the first has come. */
struct sm_tap {
    struct sm_ring ring;
    _Atomic uint64_t lost;
    _Alignas(64) uint32_t words[];
};

size_t sm_tap_memory(uint32_t capacity)
{
    return sizeof(struct sm_tap) + capacity * sizeof(uint32_t);
}

struct sm_tap *sm_tap_create(void *memory, uint32_t capacity)
{
    struct sm_tap *tap = __builtin_memset(memory, 0, sizeof *tap);
    sm_ring_init(&tap->ring, tap->words, sizeof *tap->words, capacity);
    return tap;
}

static uint32_t packet_words(uint32_t size_word)
{
    return size_word - SM_PACKET_EXTRAS + SM_PACKET_OVERHEAD_WORDS;
}

static uint32_t place(const struct sm_tap *tap, uint32_t count)
{
    return count & (tap->ring.capacity - 1);
}

static uint32_t before_the_end(const struct sm_tap *tap, uint32_t start, uint32_t count)
{
    uint32_t left = tap->ring.capacity - place(tap, start);
    return count < left ? count : left;
}

void sm_tap_put(struct sm_tap *tap, const uint32_t *packet)
{
    uint32_t count = packet_words(packet[SM_WORD_SIZE]);
    if (tap->ring.capacity - sm_ring_used(&tap->ring) < count) {
        atomic_fetch_add_explicit(&tap->lost, 1, memory_order_relaxed);
        return;
    }
    uint32_t start = atomic_load_explicit(&tap->ring.pushed, memory_order_relaxed);
    uint32_t first = before_the_end(tap, start, count);
    __builtin_memcpy(tap->words + place(tap, start), packet, first * sizeof *packet);
    __builtin_memcpy(tap->words, packet + first, (count - first) * sizeof *packet);
    atomic_store_explicit(&tap->ring.pushed, start + count, memory_order_release);
}

uint32_t sm_tap_take(struct sm_tap *tap, uint32_t *words, uint32_t room)
{
    uint32_t waiting = sm_tap_waiting(tap), count = 0;
    if (!waiting)
        return 0;
    uint32_t start = atomic_load_explicit(&tap->ring.popped, memory_order_relaxed);
    uint32_t size_word = tap->words[place(tap, start + SM_WORD_SIZE)];
    while (count < waiting && room - count >= packet_words(size_word) &&
           tap->words[place(tap, start + count + SM_WORD_SIZE)] == size_word)
        count += packet_words(size_word);
    uint32_t first = before_the_end(tap, start, count);
    __builtin_memcpy(words, tap->words + place(tap, start), first * sizeof *words);
    __builtin_memcpy(words + first, tap->words, (count - first) * sizeof *words);
    atomic_store_explicit(&tap->ring.popped, start + count, memory_order_release);
    return count;
}

uint32_t sm_tap_waiting(struct sm_tap *tap)
{
    return sm_ring_used(&tap->ring);
}

uint64_t sm_tap_lost(struct sm_tap *tap)
{
    return atomic_load_explicit(&tap->lost, memory_order_relaxed);
}
