/* How a store of marks lies in memory. */
#pragma once
#include "decoder/marks.h"

enum { SM_LANES = 8, SM_BLOCK_VECTORS = 4, SM_BLOCK_MARKS = SM_BLOCK_VECTORS * SM_LANES };

#define SM_FAR 1e15f /* where a missing mark, and the box of an empty block, lie */

typedef float sm_floats __attribute__((vector_size(4 * SM_LANES)));

/* The boxes of eight blocks of one bin. */
struct sm_page {
    uint32_t next; /* 0 ends the list; a bin's first page has the bin's number */
    uint8_t counts[SM_LANES];
    struct {
        sm_floats middle, reach;
    } sides[];
};

struct sm_marks {
    uint32_t dimensions, bins, capacity, count;
    uint32_t free_pages; /* the first of a list */
    uint64_t offered, random;
    float halvings;     /* of the kernel, for each square microvolt */
    double kernel_peak;
    uint32_t *bin_counts;
    char *pages;
    sm_floats *blocks; /* [block][eight marks][dimension] */
};

static inline size_t sm_page_bytes(uint32_t dimensions)
{
    return sizeof(struct sm_page) + 2 * sizeof(sm_floats) * dimensions;
}

static inline struct sm_page *sm_page(const struct sm_marks *marks, uint32_t page)
{
    return (struct sm_page *)(marks->pages + page * sm_page_bytes(marks->dimensions));
}

/* Blocks are numbered through the pages. */
static inline sm_floats *sm_block(const struct sm_marks *marks, uint32_t block)
{
    return marks->blocks + (size_t)block * marks->dimensions * SM_BLOCK_VECTORS;
}

#define SM_EACH_PAGE(page, marks, bin)                                                             \
    for (uint32_t page = (bin), more = 1; more; more = page = sm_page(marks, page)->next)
