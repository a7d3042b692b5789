/* Looking marks up. Distances are counted in halvings of the kernel, so a weight is 2^-distance.
 * Signs stand in for comparisons, which compilers take apart where a vector is two registers. */
#include <math.h>

#include "decoder/pages.h"
#include "graph/vectors.h"

#define INLINE static inline __attribute__((always_inline))

typedef int32_t ints __attribute__((vector_size(sizeof(sm_floats))));
typedef uint32_t words __attribute__((vector_size(sizeof(sm_floats))));

enum { SURVEYED = 64 / SM_LANES, MOST_CHOSEN = 64 * SM_BLOCK_VECTORS, TETRODE = 4 };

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

/* Some pages of one bin, with the square of the way to each block's box. */
struct survey {
    uint32_t count, pages[SURVEYED];
    sm_floats squares[SURVEYED];
};

/* Returns the page that comes next, or 0. */
INLINE uint32_t look_over(const struct query *query, uint32_t dimensions, uint32_t number,
                          struct survey *survey)
{
    survey->count = 0;
    do {
        const struct sm_page *page = sm_page(query->marks, number);
        sm_floats square = {0};
        for (uint32_t d = 0; d < dimensions; d++) {
            sm_floats away = MAGNITUDE(page->sides[d].middle - query->mark[d]);
            sm_floats gap = IF_NEGATIVE(page->sides[d].reach - away, page->sides[d].reach - away);
            square += gap * gap;
        }
        survey->squares[survey->count] = square;
        survey->pages[survey->count++] = number;
        number = page->next;
    } while (number && survey->count < SURVEYED);
    return number;
}

/* The marks, eight at a time, of the blocks whose square is at least `from`, and under `to`. */
INLINE uint32_t choose(const struct sm_marks *marks, uint32_t dimensions,
                       const struct survey *survey, float from, float to, const sm_floats **chosen)
{
    uint32_t count = 0;
    uint64_t blocks = 0;
    for (uint32_t i = 0; i < survey->count; i++) {
        sm_floats between = (sm_floats)((ints)(survey->squares[i] - to) &
                                        ~(ints)(survey->squares[i] - from));
        blocks |= (uint64_t)negative_lanes(&between) << SM_LANES * i;
    }
    for (; blocks; blocks &= blocks - 1) {
        uint32_t place = (uint32_t)__builtin_ctzll(blocks), lane = place % SM_LANES;
        uint32_t page = survey->pages[place / SM_LANES];
        const sm_floats *block = sm_block(marks, page * SM_LANES + lane);
        for (uint32_t i = 0; i < SM_BLOCK_VECTORS; i++)
            __builtin_prefetch(chosen[count + i] = block + i * dimensions);
        count += (sm_page(marks, page)->counts[lane] + SM_LANES - 1u) / SM_LANES;
    }
    return count;
}

/* In two loops, since a processor overlaps short chains of arithmetic better than one long one. */
INLINE float weigh(const struct query *query, uint32_t dimensions, const struct survey *survey,
                   float from, float to)
{
    const sm_floats *chosen[MOST_CHOSEN];
    sm_floats distances[MOST_CHOSEN], sum = {0};
    const float halvings = query->marks->halvings;
    const float rounder = 0x1.8p23f; /* adding it leaves the nearest integer in the low bits */
    uint32_t count = choose(query->marks, dimensions, survey, from / halvings, to / halvings, chosen);
    for (uint32_t i = 0; i < count; i++) {
        sm_floats square = {0};
        for (uint32_t d = 0; d < dimensions; d++)
            square += (chosen[i][d] - query->mark[d]) * (chosen[i][d] - query->mark[d]);
        distances[i] = square * halvings;
    }
    for (uint32_t i = 0; i < count; i++) {
        sm_floats whole = distances[i] + rounder, x = whole - rounder - distances[i];
        /* 2^x from -1/2 to 1/2, within 3e-6. */
        sm_floats power = (9.5700967e-3f * x + 5.5917859e-2f) * x + 0.24024745f;
        power = power * (x * x) + (0.69312181f * x + 0.99999926f);
        sum += IF_NEGATIVE(distances[i] - 100, (words)power - ((words)whole << 23));
    }
    return (sum[0] + sum[4]) + (sum[1] + sum[5]) + ((sum[2] + sum[6]) + (sum[3] + sum[7]));
}

/* The near blocks come first, since their sum shows how far out the others can still matter. */
INLINE void weigh_bins(const struct query *query, uint32_t dimensions, double *density)
{
    const struct sm_marks *marks = query->marks;
    double floor = SM_DENSITY_FLOOR / marks->kernel_peak;
    for (uint32_t bin = 0; bin < marks->bins; bin++) {
        double sum = 0;
        for (uint32_t page = bin, more = marks->bin_counts[bin]; more; more = page) {
            struct survey survey;
            page = look_over(query, dimensions, page, &survey);
            sum += weigh(query, dimensions, &survey, 0, NEAR);
            float far = log2f((float)(marks->bin_counts[bin] / (TOLERANCE * (sum + floor))));
            sum += weigh(query, dimensions, &survey, NEAR, far);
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
    for (uint32_t page = bin, more = 1; more; more = page) {
        struct survey survey;
        const sm_floats *chosen[MOST_CHOSEN];
        page = look_over(query, marks->dimensions, page, &survey);
        for (uint32_t i = choose(marks, marks->dimensions, &survey, 0, corner, chosen); i--;) {
            sm_floats inside = -(sm_floats){0};
            for (uint32_t d = 0; d < marks->dimensions; d++)
                inside = IF_NEGATIVE(MAGNITUDE(chosen[i][d] - query->mark[d]) - half_width, inside);
            count += (uint32_t)__builtin_popcount(negative_lanes(&inside));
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
