#include <math.h>
#include <string.h>

#include "decoder/nodes.h"

enum { X, Y, TIME, SPEED };
enum { LONGEST_GAP_US = 500000, LARGEST_PIXEL = 1000000 };

/* A tracker reports an LED that it cannot see at (0, 0), or as no number. */
static int is_seen(const double *led)
{
    return fabs(led[X]) < LARGEST_PIXEL && fabs(led[Y]) < LARGEST_PIXEL && (led[X] || led[Y]);
}

static double smooth(struct sm_locator *locator, int trace, double value, int afresh)
{
    double *past = locator->past[trace], sum = 0;
    for (uint32_t i = locator->tap_count; i--;) {
        past[i] = afresh || !i ? value : past[i - 1];
        sum += locator->taps[i] * past[i];
    }
    return sum;
}

/* The times are smoothed like the places, so that a lost frame does not look like a leap. */
static double speed_at(struct sm_locator *locator, const double *pixels, uint64_t time_us)
{
    int afresh = !locator->frames++;
    double now[] = {pixels[X] * locator->cm_per_pixel, pixels[Y] * locator->cm_per_pixel,
                    (double)time_us / 1e6};
    for (int trace = X; trace <= TIME; trace++)
        now[trace] = smooth(locator, trace, afresh && locator->compatible ? 0 : now[trace], afresh);
    double *before = locator->smoothed, cm = hypot(now[X] - before[X], now[Y] - before[Y]);
    double seconds = locator->compatible ? 1 / locator->frame_hz : now[TIME] - before[TIME];
    double speed = afresh || !(seconds > 0) ? 0 : cm / seconds;
    memcpy(before, now, sizeof now);
    if (afresh && locator->compatible)
        memcpy(before, pixels, 2 * sizeof *pixels);
    return locator->smooths_speed ? smooth(locator, SPEED, speed, afresh) : speed;
}

static void project(const struct sm_locator *locator, const double *pixels, double *row)
{
    double least = INFINITY;
    for (uint32_t i = 0; i < locator->segment_count; i++) {
        const struct sm_segment *segment = locator->segments + i;
        double x = pixels[X] * locator->cm_per_pixel - segment->x;
        double y = pixels[Y] * locator->cm_per_pixel - segment->y;
        double square = segment->dx * segment->dx + segment->dy * segment->dy;
        if (!square)
            continue;
        double along = fmin(1, fmax(0, (x * segment->dx + y * segment->dy) / square));
        double away = hypot(x - along * segment->dx, y - along * segment->dy);
        if (away < least) {
            least = away;
            row[SM_POSITION_SEGMENT] = i;
            row[SM_POSITION_FRACTION] = along;
        }
    }
}

static void locate(struct sm_locator *locator, const double *frame, uint64_t time_us, double *row)
{
    memset(row, 0, SM_POSITION_COLUMNS * sizeof *row);
    row[SM_POSITION_SEGMENT] = row[SM_POSITION_BIN] = SM_NOWHERE;
    const double *front = frame + SM_POSITION_X, *back = frame + SM_POSITION_X2;
    if (!is_seen(front)) {
        locator->frames = 0;
        return;
    }
    /* With one LED, both are in one place, and the head has no direction. */
    back = is_seen(back) ? back : front;
    memcpy(row + SM_POSITION_X, front, 2 * sizeof *row);
    memcpy(row + SM_POSITION_X2, back, 2 * sizeof *row);
    double middle[] = {(front[X] + back[X]) / 2, (front[Y] + back[Y]) / 2};
    double segment = frame[SM_POSITION_SEGMENT], fraction = frame[SM_POSITION_FRACTION];
    if (segment >= 0 && segment < locator->segment_count && isfinite(fraction)) {
        row[SM_POSITION_SEGMENT] = floor(segment);
        row[SM_POSITION_FRACTION] = fmin(1, fmax(0, fraction));
    } else {
        project(locator, middle, row);
    }
    if (row[SM_POSITION_SEGMENT] >= 0) {
        const struct sm_segment *on = locator->segments + (size_t)row[SM_POSITION_SEGMENT];
        row[SM_POSITION_BIN] =
            on->first_bin + fmin(floor(row[SM_POSITION_FRACTION] * on->bins), on->bins - 1);
    }
    row[SM_POSITION_SPEED] = speed_at(locator, middle, time_us);
}

void sm_locator_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_locator *locator = processor->own;
    const struct sm_wire *from = input->wire;
    struct sm_wire *wire = *processor->outputs;
    for (uint32_t i = 0; i < from->packet.rows; i++) {
        uint64_t time_us = from->timestamps[i], newest_us = locator->newest_us;
        if (time_us > newest_us + LONGEST_GAP_US || time_us + LONGEST_GAP_US < newest_us)
            locator->frames = 0;
        else if (time_us <= newest_us && locator->frames)
            continue;
        locator->newest_us = time_us;
        double *row = sm_add_row(wire, time_us, from->packet.source_ts);
        locate(locator, sm_row(input, i), time_us, row);
        sm_send(processor, wire);
    }
}
