/* Keeping marks: no allocation, and a bounded amount of work for each. */
#include <math.h>
#include <string.h>

#include "decoder/pages.h"

enum { NO_BLOCK = UINT32_MAX, FEWEST_AFTER_SPLIT = SM_BLOCK_MARKS / 4 };

/* Of a page's 256 places. A bin may take another page when its own hold the first on average, and
 * gives one back when the rest would hold under the second. So the pages never run out. */
enum { CROWDED = 144, SPARSE = 112 };

static uint32_t pages_for(uint32_t bins, uint32_t capacity)
{
    return bins + capacity / SPARSE;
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

static float *at(const struct sm_marks *marks, uint32_t block, uint32_t place, uint32_t dimension)
{
    sm_floats *values = sm_block(marks, block) + place / SM_LANES * marks->dimensions + dimension;
    return (float *)values + place % SM_LANES;
}

/* Draw the block's box anew, and put its unused places out of reach. */
static void refit(struct sm_marks *marks, uint32_t block)
{
    struct sm_page *page = sm_page(marks, block / SM_LANES);
    uint32_t count = *count_of(marks, block);
    for (uint32_t d = 0; d < marks->dimensions; d++) {
        for (uint32_t i = count; i < SM_BLOCK_MARKS; i++)
            *at(marks, block, i, d) = SM_FAR;
        float low = *at(marks, block, 0, d), high = low;
        for (uint32_t i = 1; i < count; i++) {
            float value = *at(marks, block, i, d);
            low = value < low ? value : low;
            high = value > high ? value : high;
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
        .random = 0x9E3779B97F4A7C15,
        .halvings = (float)(M_LOG2E / (2 * sigma * sigma)),
        .kernel_peak = 1 / (sigma * sqrt(2 * M_PI)),
        .bin_counts = (uint32_t *)(marks + 1),
        .pages = (char *)memory + head_bytes(bins),
        .blocks = (sm_floats *)((char *)memory + before_blocks),
    };
    for (uint32_t page = pages; page-- > bins; marks->free_pages = page)
        sm_page(marks, page)->next = marks->free_pages;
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
        if (to != NO_BLOCK)
            *at(marks, to, vacancy, d) = *at(marks, from, place, d);
        *at(marks, from, place, d) = *at(marks, from, last, d);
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
    for (uint32_t left = SM_BLOCK_MARKS; left > FEWEST_AFTER_SPLIT; left--) {
        uint32_t highest = 0;
        for (uint32_t i = 1; i < left; i++)
            if (*at(marks, full, i, longest) > *at(marks, full, highest, longest))
                highest = i;
        if (SM_BLOCK_MARKS - left >= FEWEST_AFTER_SPLIT &&
            *at(marks, full, highest, longest) <= page->sides[longest].middle[lane])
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

static uint32_t further_pages(const struct sm_marks *marks, uint32_t bin)
{
    uint32_t count = 0;
    for (uint32_t page = bin; (page = sm_page(marks, page)->next);)
        count++;
    return count;
}

/* Move the first page of one list to the front of another. */
static uint32_t move_page(struct sm_marks *marks, uint32_t *from, uint32_t *to)
{
    uint32_t page = *from;
    *from = sm_page(marks, page)->next;
    sm_page(marks, page)->next = *to;
    return *to = page;
}

static uint32_t make_room(struct sm_marks *marks, const double *mark, uint32_t bin)
{
    uint32_t block = nearest_block(marks, mark, bin, SM_BLOCK_MARKS);
    if (*count_of(marks, block) < SM_BLOCK_MARKS)
        return block;
    uint32_t empty = nearest_block(marks, mark, bin, 0);
    if (empty == NO_BLOCK && marks->bin_counts[bin] >= CROWDED * (further_pages(marks, bin) + 1))
        empty = SM_LANES * move_page(marks, &marks->free_pages, &sm_page(marks, bin)->next);
    if (empty != NO_BLOCK)
        split(marks, block, empty);
    return nearest_block(marks, mark, bin, SM_BLOCK_MARKS - 1);
}

static void give_page_back(struct sm_marks *marks, uint32_t bin)
{
    uint32_t page = move_page(marks, &sm_page(marks, bin)->next, &marks->free_pages);
    for (uint32_t block = page * SM_LANES; block < (page + 1) * SM_LANES; block++) {
        while (*count_of(marks, block)) {
            double mark[SM_MOST_DIMENSIONS];
            for (uint32_t d = 0; d < marks->dimensions; d++)
                mark[d] = *at(marks, block, 0, d);
            uint32_t home = nearest_block(marks, mark, bin, SM_BLOCK_MARKS - 1);
            move_mark(marks, block, 0, home);
            refit(marks, home);
        }
        refit(marks, block);
    }
}

static void remove_from_bin(struct sm_marks *marks, uint32_t bin, uint32_t place)
{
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

static void forget(struct sm_marks *marks, uint32_t place)
{
    uint32_t bin = 0;
    while (place >= marks->bin_counts[bin])
        place -= marks->bin_counts[bin++];
    remove_from_bin(marks, bin, place);
    marks->count--;
    if (--marks->bin_counts[bin] < SPARSE * further_pages(marks, bin))
        give_page_back(marks, bin);
}

static uint64_t draw(struct sm_marks *marks)
{
    marks->random ^= marks->random << 13;
    marks->random ^= marks->random >> 7;
    return marks->random ^= marks->random << 17;
}

int sm_marks_add(struct sm_marks *marks, const double *mark, uint32_t bin)
{
    uint64_t victim = draw(marks) % ++marks->offered;
    if (marks->count == marks->capacity) {
        if (victim >= marks->count)
            return 0;
        forget(marks, (uint32_t)victim);
    }
    uint32_t block = make_room(marks, mark, bin), place = (*count_of(marks, block))++;
    for (uint32_t d = 0; d < marks->dimensions; d++)
        *at(marks, block, place, d) = (float)mark[d];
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
                        *values++ = *at(marks, block, i, d);
                    bins[count++] = bin;
                }
    return count;
}
