/* Keeping marks: no allocation, and a bounded amount of work for each. */
#include <math.h>
#include <string.h>

#include "decoder/cells.h"
#include "graph/vectors.h"

enum { NO_CELL = UINT32_MAX };

static size_t rounded(size_t count, size_t step)
{
    return (count + step - 1) / step * step;
}

/* Cells are about two thirds full. With none to spare, a mark joins the nearest that has room. */
static uint32_t cells_for(uint32_t capacity)
{
    return (uint32_t)rounded(2 * (capacity / SM_CELL_MARKS + 1), SM_LANES);
}

static size_t head_bytes(uint32_t bins, uint32_t cells)
{
    return rounded(sizeof(struct sm_marks) + (bins + cells) * sizeof(uint32_t), 64);
}

static size_t sides_bytes(uint32_t dimensions, uint32_t cells)
{
    return cells / SM_LANES * dimensions * sizeof(struct sm_side);
}

size_t sm_marks_memory(uint32_t dimensions, uint32_t bins, uint32_t capacity)
{
    uint32_t cells = cells_for(capacity);
    return head_bytes(bins, cells) + sides_bytes(dimensions, cells) +
           cells * sm_cell_bytes(dimensions);
}

static float *at(const struct sm_marks *marks, uint32_t cell, uint32_t place, uint32_t dimension)
{
    sm_floats *eight = sm_cell(marks, cell)->values + place / SM_LANES * marks->dimensions;
    return (float *)(eight + dimension) + place % SM_LANES;
}

static struct sm_side *sides_of(const struct sm_marks *marks, uint32_t cell)
{
    return marks->sides + cell / SM_LANES * marks->dimensions;
}

/* Make the cell's box take in this mark. The first starts it anew. */
static void enclose(struct sm_marks *marks, uint32_t cell, uint32_t place)
{
    struct sm_side *side = sides_of(marks, cell);
    for (uint32_t d = 0, lane = cell % SM_LANES; d < marks->dimensions; d++, side++) {
        float value = *at(marks, cell, place, d);
        if (!place || value < side->low[lane])
            side->low[lane] = value;
        if (!place || value > side->high[lane])
            side->high[lane] = value;
    }
}

struct sm_marks *sm_marks_create(void *memory, uint32_t dimensions, uint32_t bins,
                                 uint32_t capacity, double sigma)
{
    struct sm_marks *marks = memset(memory, 0, sm_marks_memory(dimensions, bins, capacity));
    uint32_t cells = cells_for(capacity);
    char *sides = (char *)memory + head_bytes(bins, cells);
    *marks = (struct sm_marks){
        .dimensions = dimensions,
        .bins = bins,
        .capacity = capacity,
        .cell_room = cells,
        .cells_used = 1,
        .random = 0x9E3779B97F4A7C15,
        .halvings = (float)(M_LOG2E / (2 * sigma * sigma)),
        .kernel_peak = 1 / (sigma * sqrt(2 * M_PI)),
        .bin_counts = (uint32_t *)(marks + 1),
        .cell_counts = (uint32_t *)(marks + 1) + bins,
        .sides = (struct sm_side *)sides,
        .cells = sides + sides_bytes(dimensions, cells),
    };
    for (uint32_t cell = 0; cell < cells; cell++) {
        for (uint32_t i = 0; i < SM_CELL_MARKS / SM_LANES * dimensions; i++)
            sm_cell(marks, cell)->values[i] += SM_FAR;
        enclose(marks, cell, 0);
    }
    return marks;
}

int sm_mark_is_valid(const double *mark, uint32_t dimensions)
{
    int valid = 1;
    for (uint32_t d = 0; d < dimensions; d++)
        valid &= fabs(mark[d]) <= SM_LARGEST_MARK_UV;
    return valid;
}

static void put(struct sm_marks *marks, uint32_t cell, const float *mark, uint32_t bin)
{
    uint32_t place = marks->cell_counts[cell]++;
    sm_cell(marks, cell)->bins[place] = (uint16_t)bin;
    for (uint32_t d = 0; d < marks->dimensions; d++)
        *at(marks, cell, place, d) = mark[d];
    enclose(marks, cell, place);
}

/* Returns its bin. The cell's box stays as large as it was, unless nothing is left. */
static uint32_t take(struct sm_marks *marks, uint32_t cell, uint32_t place, float *mark)
{
    uint16_t *bins = sm_cell(marks, cell)->bins;
    uint32_t last = --marks->cell_counts[cell], bin = bins[place];
    bins[place] = bins[last];
    for (uint32_t d = 0; d < marks->dimensions; d++) {
        mark[d] = *at(marks, cell, place, d);
        *at(marks, cell, place, d) = *at(marks, cell, last, d);
        *at(marks, cell, last, d) = SM_FAR;
    }
    if (!last)
        enclose(marks, cell, 0);
    return bin;
}

/* Across the middle of its longest side, which parts clusters and strays better than the median. */
static void split(struct sm_marks *marks, uint32_t full, uint32_t empty)
{
    const struct sm_side *sides = sides_of(marks, full);
    uint32_t lane = full % SM_LANES, longest = 0;
    for (uint32_t d = 1; d < marks->dimensions; d++)
        if ((sides[d].high - sides[d].low)[lane] > (sides[longest].high - sides[longest].low)[lane])
            longest = d;
    float middle = (sides[longest].low[lane] + sides[longest].high[lane]) / 2;
    float mark[SM_MAX_DIMENSIONS];
    for (uint32_t place = SM_CELL_MARKS; place--;) {
        float value = *at(marks, full, place, longest);
        if (value > middle || (value == middle && place % 2))
            put(marks, empty, mark, take(marks, full, place, mark));
    }
    for (uint32_t place = 0; place < marks->cell_counts[full]; place++)
        enclose(marks, full, place);
}

/* The cell whose box would grow least, of those with at most `most` marks. */
SM_VECTORISED static uint32_t nearest_cell(const struct sm_marks *marks, const float *mark,
                                           uint32_t most)
{
    uint32_t nearest = NO_CELL;
    float least = INFINITY;
    for (uint32_t first = 0; first < marks->cells_used; first += SM_LANES) {
        const struct sm_side *sides = sides_of(marks, first);
        sm_floats costs = {0};
        for (uint32_t d = 0; d < marks->dimensions; d++)
            costs += (sides[d].high - sides[d].low) / 64 - SM_OUTSIDE(sides[d], mark[d]);
        for (uint32_t cell = first; cell < first + SM_LANES && cell < marks->cells_used; cell++)
            if (costs[cell - first] < least && marks->cell_counts[cell] <= most) {
                least = costs[cell - first];
                nearest = cell;
            }
    }
    return nearest;
}

static uint32_t make_room(struct sm_marks *marks, const float *mark)
{
    uint32_t cell = nearest_cell(marks, mark, SM_CELL_MARKS);
    if (marks->cell_counts[cell] < SM_CELL_MARKS)
        return cell;
    uint32_t empty = nearest_cell(marks, mark, 0);
    if (empty == NO_CELL && marks->cells_used < marks->cell_room)
        empty = marks->cells_used++;
    if (empty != NO_CELL)
        split(marks, cell, empty);
    return nearest_cell(marks, mark, SM_CELL_MARKS - 1);
}

static void forget(struct sm_marks *marks, uint32_t place)
{
    uint32_t cell = 0;
    float mark[SM_MAX_DIMENSIONS];
    while (place >= marks->cell_counts[cell])
        place -= marks->cell_counts[cell++];
    marks->bin_counts[take(marks, cell, place, mark)]--;
    marks->count--;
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
    float narrowed[SM_MAX_DIMENSIONS];
    for (uint32_t d = 0; d < marks->dimensions; d++)
        narrowed[d] = (float)mark[d];
    put(marks, make_room(marks, narrowed), narrowed, bin);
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
    for (uint32_t cell = 0; cell < marks->cells_used; cell++)
        for (uint32_t place = 0; place < marks->cell_counts[cell] && count < room; place++) {
            for (uint32_t d = 0; d < marks->dimensions; d++)
                *values++ = *at(marks, cell, place, d);
            bins[count++] = sm_cell(marks, cell)->bins[place];
        }
    return count;
}
