/* Preloaded by soak.py: counts the allocator's calls, on the real-time thread and on the others,
 * in the two 64-bit words of the file that SOAK_COUNTS names. */
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t);
void __libc_free(void *);

static uint64_t *counts;

__attribute__((constructor)) static void open_counts(void)
{
    int file = open(getenv("SOAK_COUNTS"), O_RDWR | O_CLOEXEC);
    counts = mmap(NULL, 2 * sizeof *counts, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

static void count(void)
{
    char name[16] = "";
    prctl(PR_GET_NAME, name);
    if (counts)
        __atomic_fetch_add(counts + !!strcmp(name, "spikematch-rt"), 1, __ATOMIC_RELAXED);
}

void *malloc(size_t bytes)
{
    count();
    return __libc_malloc(bytes);
}

void *calloc(size_t items, size_t bytes)
{
    count();
    return __libc_calloc(items, bytes);
}

void *realloc(void *old, size_t bytes)
{
    count();
    return __libc_realloc(old, bytes);
}

void *aligned_alloc(size_t alignment, size_t bytes)
{
    count();
    return __libc_memalign(alignment, bytes);
}

void free(void *memory)
{
    count();
    __libc_free(memory);
}
