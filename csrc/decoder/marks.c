/* Keeping marks: no allocation, and a bounded amount of work for each. */
#include <math.h>
#include <string.h>

#include "decoder/pages.h"

enum { NO_BLOCK = UINT32_MAX, FEWEST_AFTER_SPLIT = SM_BLOCK_MARKS / 4 };

/* Blocks are about two thirds full. With no page left, a mark joins any block that has room. */
static uint32_t pages_for(uint32_t bins, uint32_t capacity)
{
    return bins + 2 * (capacity / (SM_LANES * SM_BLOCK_MARKS) + 1);
}

static size_t rounded(size_t bytes)
{
    return (bytes + 63) / 64 * 64;
}

static size_t head_bytes(uint32_t bins)
{
    return rounded(sizeof(struct sm_marks) + bins * sizeof(uint32_t));
}

size_t sm_marks_memory(uint32_t dimensions, uint32_t bins, uint32_t capacity)
{
    size_t pages = pages_for(bins, capacity);
    return head_bytes(bins) + rounded(pages * sm_page_bytes(dimensions)) +
           pages * SM_LANES * dimensions * SM_BLOCK_MARKS * sizeof(float);
}

static uint8_t *count_of(const struct sm_marks *marks, uint32_t block)
{
    return sm_page(marks, block / SM_LANES)->counts + block % SM_LANES;
}

/* Draw the block's box anew, and put its unused places out of reach. */
static void refit(struct sm_marks *marks, uint32_t block)
{
    struct sm_page *page = sm_page(marks, block / SM_LANES);
    uint32_t count = *count_of(marks, block);
    for (uint32_t d = 0; d < marks->dimensions; d++) {
        float *values = sm_block(marks, block) + d * SM_BLOCK_MARKS;
        for (uint32_t i = count; i < SM_BLOCK_MARKS; i++)
            values[i] = SM_FAR;
        float low = *values, high = *values;
        for (uint32_t i = 1; i < count; i++) {
            low = values[i] < low ? values[i] : low;
            high = values[i] > high ? values[i] : high;
        }
        float middle = (low + high) / 2;
        page->sides[d].middle[block % SM_LANES] = middle;
        page->sides[d].reach[block % SM_LANES] = fmaxf(high - middle, middle - low);
    }
}

struct sm_marks *sm_marks_create(void *memory, uint32_t dimensions, uint32_t bins,
                                 uint32_t capacity, double sigma)
{
    struct sm_marks *marks = memory;
    uint32_t pages = pages_for(bins, capacity);
    size_t before_blocks = head_bytes(bins) + rounded(pages * sm_page_bytes(dimensions));
    memset(memory, 0, before_blocks);
    *marks = (struct sm_marks){
        .dimensions = dimensions,
        .bins = bins,
        .capacity = capacity,
        .page_count = pages,
        .pages_used = bins,
        .random = 0x9E3779B97F4A7C15,
        .halvings = (float)(M_LOG2E / (2 * sigma * sigma)),
        .kernel_peak = 1 / (sigma * sqrt(2 * M_PI)),
        .bin_counts = (uint32_t *)(marks + 1),
        .pages = (char *)memory + head_bytes(bins),
        .blocks = (float *)((char *)memory + before_blocks),
    };
    for (uint32_t block = 0; block < pages * SM_LANES; block++)
        refit(marks, block);
    return marks;
}

int sm_mark_is_valid(const double *mark, uint32_t dimensions)
{
    int valid = 1;
    for (uint32_t d = 0; d < dimensions; d++)
        valid &= fabs(mark[d]) <= SM_LARGEST_MARK_UV;
    return valid;
}

static void move_mark(struct sm_marks *marks, uint32_t from, uint32_t place, uint32_t to)
{
    uint32_t last = --*count_of(marks, from);
    uint32_t vacancy = to == NO_BLOCK ? 0 : (*count_of(marks, to))++;
    for (uint32_t d = 0; d < marks->dimensions; d++) {
        float *values = sm_block(marks, from) + d * SM_BLOCK_MARKS;
        if (to != NO_BLOCK)
            sm_block(marks, to)[d * SM_BLOCK_MARKS + vacancy] = values[place];
        values[place] = values[last];
    }
}

/* Across the middle of its longest side, which parts clusters better than the median does. */
static void split(struct sm_marks *marks, uint32_t full, uint32_t empty)
{
    const struct sm_page *page = sm_page(marks, full / SM_LANES);
    uint32_t lane = full % SM_LANES, longest = 0;
    for (uint32_t d = 1; d < marks->dimensions; d++)
        if (page->sides[d].reach[lane] > page->sides[longest].reach[lane])
            longest = d;
    const float *values = sm_block(marks, full) + longest * SM_BLOCK_MARKS;
    for (uint32_t left = SM_BLOCK_MARKS; left > FEWEST_AFTER_SPLIT; left--) {
        uint32_t highest = 0;
        for (uint32_t i = 1; i < left; i++)
            highest = values[i] > values[highest] ? i : highest;
        if (SM_BLOCK_MARKS - left >= FEWEST_AFTER_SPLIT &&
            values[highest] <= page->sides[longest].middle[lane])
            break;
        move_mark(marks, full, highest, empty);
    }
    refit(marks, full);
    refit(marks, empty);
}

/* The block of this bin whose box would grow least, of those with at most `most` marks. */
static uint32_t nearest_block(const struct sm_marks *marks, const double *mark, uint32_t bin,
                              uint32_t most)
{
    uint32_t nearest = NO_BLOCK;
    float least = INFINITY;
    SM_EACH_PAGE(number, marks, bin) {
        const struct sm_page *page = sm_page(marks, number);
        float costs[SM_LANES] = {0};
        for (uint32_t d = 0; d < marks->dimensions; d++)
            for (uint32_t lane = 0; lane < SM_LANES; lane++) {
                float distance = fabsf((float)mark[d] - page->sides[d].middle[lane]);
                float gap = distance - page->sides[d].reach[lane];
                costs[lane] += (gap > 0 ? gap : 0) + distance / 16;
            }
        for (uint32_t lane = 0; lane < SM_LANES; lane++)
            if (costs[lane] < least && page->counts[lane] <= most) {
                least = costs[lane];
                nearest = number * SM_LANES + lane;
            }
    }
    return nearest;
}

static uint32_t empty_block(struct sm_marks *marks, const double *mark, uint32_t bin)
{
    uint32_t block = nearest_block(marks, mark, bin, 0);
    if (block != NO_BLOCK || marks->pages_used == marks->page_count)
        return block;
    struct sm_page *first = sm_page(marks, bin);
    sm_page(marks, marks->pages_used)->next = first->next;
    first->next = marks->pages_used++;
    return first->next * SM_LANES;
}

static uint32_t make_room(struct sm_marks *marks, const double *mark, uint32_t bin)
{
    uint32_t block = nearest_block(marks, mark, bin, SM_BLOCK_MARKS);
    if (*count_of(marks, block) < SM_BLOCK_MARKS)
        return block;
    uint32_t empty = empty_block(marks, mark, bin);
    if (empty != NO_BLOCK)
        split(marks, block, empty);
    return nearest_block(marks, mark, bin, SM_BLOCK_MARKS - 1);
}

static void forget(struct sm_marks *marks, uint32_t place)
{
    uint32_t bin = 0;
    while (place >= marks->bin_counts[bin])
        place -= marks->bin_counts[bin++];
    marks->bin_counts[bin]--;
    marks->count--;
    SM_EACH_PAGE(page, marks, bin)
        for (uint32_t block = page * SM_LANES; block < (page + 1) * SM_LANES; block++) {
            if (place < *count_of(marks, block)) {
                move_mark(marks, block, place, NO_BLOCK);
                refit(marks, block);
                return;
            }
            place -= *count_of(marks, block);
        }
}

static uint64_t draw(struct sm_marks *marks)
{
    marks->random ^= marks->random << 13;
    marks->random ^= marks->random >> 7;
    return marks->random ^= marks->random << 17;
}

int sm_marks_add(struct sm_marks *marks, const double *mark, uint32_t bin)
{
    int is_full = marks->count == marks->capacity;
    uint64_t victim = draw(marks) % ++marks->offered;
    if (is_full && victim >= marks->count)
        return 0;
    uint32_t block = make_room(marks, mark, bin);
    if (block == NO_BLOCK)
        return 0;
    if (is_full)
        forget(marks, (uint32_t)victim);
    uint32_t place = (*count_of(marks, block))++;
    for (uint32_t d = 0; d < marks->dimensions; d++)
        sm_block(marks, block)[d * SM_BLOCK_MARKS + place] = (float)mark[d];
    refit(marks, block);
    marks->bin_counts[bin]++;
    marks->count++;
    return 1;
}

void sm_marks_load(struct sm_marks *marks, const double *values, const uint32_t *bins,
                   uint32_t count, uint64_t offered)
{
    for (size_t i = 0; i < count; i++)
        sm_marks_add(marks, values + i * marks->dimensions, bins[i]);
    if (offered > marks->offered)
        marks->offered = offered;
}

uint32_t sm_marks_count(const struct sm_marks *marks)
{
    return marks->count;
}

uint64_t sm_marks_offered(const struct sm_marks *marks)
{
    return marks->offered;
}

uint32_t sm_marks_export(const struct sm_marks *marks, double *values, uint32_t *bins,
                         uint32_t room)
{
    uint32_t count = 0;
    for (uint32_t bin = 0; bin < marks->bins; bin++)
        SM_EACH_PAGE(page, marks, bin)
            for (uint32_t block = page * SM_LANES; block < (page + 1) * SM_LANES; block++)
                for (uint32_t i = 0; i < *count_of(marks, block) && count < room; i++) {
                    for (uint32_t d = 0; d < marks->dimensions; d++)
                        *values++ = sm_block(marks, block)[d * SM_BLOCK_MARKS + i];
                    bins[count++] = bin;
                }
    return count;
}
