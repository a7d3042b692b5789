/* Looking marks up. Distances are counted in halvings of the kernel, so a weight is 2^-distance.
 * Signs stand in for comparisons, which compilers take apart where a vector is two registers. */
#include <math.h>

#include "decoder/pages.h"
#include "graph/vectors.h"

#pragma GCC diagnostic ignored "-Wpsabi" /* no vector crosses a call: these are all inlined */
#define INLINE static inline __attribute__((always_inline))

typedef int32_t ints __attribute__((vector_size(sizeof(sm_floats))));
typedef uint32_t words __attribute__((vector_size(sizeof(sm_floats))));

enum { VECTORS = SM_BLOCK_MARKS / SM_LANES, BATCH = 64, TETRODE = 4 };

#define NEAR 3.0f
#define TOLERANCE 1e-5f

struct query {
    const struct sm_marks *marks;
    float mark[SM_MOST_DIMENSIONS];
};

#define IF_NEGATIVE(test, value) ((sm_floats)((ints)(value) & (ints)(test) >> 31))
#define MAGNITUDE(value) ((sm_floats)((ints)(value) & INT32_MAX))

INLINE uint32_t negative_lanes(const sm_floats *values)
{
#ifdef __SSE__
    typedef float half __attribute__((vector_size(16), may_alias));
    const half *halves = (const half *)values;
    return (uint32_t)(__builtin_ia32_movmskps(halves[0]) | __builtin_ia32_movmskps(halves[1]) << 4);
#else
    uint32_t lanes = 0;
    for (int lane = 0; lane < SM_LANES; lane++)
        lanes |= ((words)*values)[lane] >> 31 << lane;
    return lanes;
#endif
}

/* The blocks of a page whose nearest corner is at least `from` away, and under `to`. */
INLINE uint32_t blocks_between(const struct query *query, uint32_t dimensions,
                               const struct sm_page *page, float from, float to)
{
    sm_floats square = {0};
    for (uint32_t d = 0; d < dimensions; d++) {
        sm_floats inside = page->sides[d].reach - MAGNITUDE(page->sides[d].middle - query->mark[d]);
        sm_floats gap = IF_NEGATIVE(inside, inside);
        square += gap * gap;
    }
    sm_floats under_to = square - to, under_from = square - from;
    sm_floats between = (sm_floats)((ints)under_to & ~(ints)under_from);
    return negative_lanes(&between);
}

INLINE void add_weights(const struct query *query, uint32_t dimensions, const float *block,
                        sm_floats *sum)
{
    const float rounder = 0x1.8p23f; /* adding it leaves the nearest integer in the low bits */
    for (int i = 0; i < VECTORS; i++) {
        sm_floats square = {0};
        for (uint32_t d = 0; d < dimensions; d++) {
            sm_floats difference = ((const sm_floats *)block)[d * VECTORS + i] - query->mark[d];
            square += difference * difference;
        }
        sm_floats distance = square * query->marks->halvings, whole = distance + rounder;
        sm_floats x = whole - rounder - distance;
        /* 2^x from -1/2 to 1/2, within 2e-7. */
        sm_floats power = 1.3271720e-3f * x + 9.6755415e-3f;
        power = ((power * x + 5.5507133e-2f) * x + 0.24022120f) * x + 0.69314697f;
        power = power * x + 1.0000001f;
        *sum += IF_NEGATIVE(distance - 100, (words)power - ((words)whole << 23));
    }
}

INLINE float weigh(const struct query *query, uint32_t dimensions, const float **blocks,
                   uint32_t count)
{
    sm_floats sum = {0};
    for (uint32_t i = 0; i < count; i++)
        add_weights(query, dimensions, blocks[i], &sum);
    return (sum[0] + sum[4]) + (sum[1] + sum[5]) + ((sum[2] + sum[6]) + (sum[3] + sum[7]));
}

/* Blocks are listed first and weighed later, so that their memory is already on its way. */
INLINE double weigh_between(const struct query *query, uint32_t dimensions, uint32_t bin,
                            float from, float to)
{
    const struct sm_marks *marks = query->marks;
    const float *blocks[BATCH + SM_LANES];
    uint32_t count = 0;
    double sum = 0;
    from /= marks->halvings;
    to /= marks->halvings;
    SM_EACH_PAGE(page, marks, bin) {
        uint32_t lanes = blocks_between(query, dimensions, sm_page(marks, page), from, to);
        for (; lanes; lanes &= lanes - 1) {
            blocks[count] = sm_block(marks, page * SM_LANES + (uint32_t)__builtin_ctz(lanes));
            __builtin_prefetch(blocks[count++]);
        }
        if (count >= BATCH) {
            sum += weigh(query, dimensions, blocks, count);
            count = 0;
        }
    }
    return sum + weigh(query, dimensions, blocks, count);
}

/* The near blocks come first, since their sum shows how far out the others can still matter. */
INLINE void weigh_bins(const struct query *query, uint32_t dimensions, double *density)
{
    const struct sm_marks *marks = query->marks;
    double floor = SM_DENSITY_FLOOR / marks->kernel_peak;
    for (uint32_t bin = 0; bin < marks->bins; bin++) {
        double sum = 0;
        if (marks->bin_counts[bin]) {
            sum = weigh_between(query, dimensions, bin, 0, NEAR);
            float far = log2f((float)(marks->bin_counts[bin] / (TOLERANCE * (sum + floor))));
            sum += weigh_between(query, dimensions, bin, NEAR, far);
        }
        density[bin] = sum * marks->kernel_peak;
    }
}

SM_FUSED static void weigh_all(const struct query *query, double *density)
{
    if (query->marks->dimensions == TETRODE)
        weigh_bins(query, TETRODE, density);
    else
        weigh_bins(query, query->marks->dimensions, density);
}

static struct query ask(const struct sm_marks *marks, const double *mark)
{
    struct query query = {.marks = marks};
    for (uint32_t d = 0; d < marks->dimensions; d++)
        query.mark[d] = (float)mark[d];
    return query;
}

void sm_marks_density(const struct sm_marks *marks, const double *mark, double *density)
{
    struct query query = ask(marks, mark);
    weigh_all(&query, density);
}

SM_FUSED static uint32_t count_inside(const struct query *query, uint32_t bin, float half_width)
{
    const struct sm_marks *marks = query->marks;
    float corner = 1.01f * half_width * half_width * (float)marks->dimensions;
    uint32_t count = 0;
    SM_EACH_PAGE(page, marks, bin) {
        uint32_t lanes = blocks_between(query, marks->dimensions, sm_page(marks, page), 0, corner);
        for (; lanes; lanes &= lanes - 1) {
            const float *block = sm_block(marks, page * SM_LANES + (uint32_t)__builtin_ctz(lanes));
            for (int i = 0; i < VECTORS; i++) {
                sm_floats inside = -(sm_floats){0};
                for (uint32_t d = 0; d < marks->dimensions; d++) {
                    sm_floats away = ((const sm_floats *)block)[d * VECTORS + i] - query->mark[d];
                    inside = IF_NEGATIVE(MAGNITUDE(away) - half_width, inside);
                }
                count += (uint32_t)__builtin_popcount(negative_lanes(&inside));
            }
        }
    }
    return count;
}

uint32_t sm_marks_near(const struct sm_marks *marks, const double *mark, double half_width,
                       uint32_t enough)
{
    struct query query = ask(marks, mark);
    uint32_t count = 0;
    for (uint32_t bin = 0; bin < marks->bins && count < enough; bin++)
        count += count_inside(&query, bin, (float)half_width);
    return count;
}
