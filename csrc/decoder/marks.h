/* One electrode group's stored marks, and their density at a new mark in each position bin.
 *
 * Marks are kept in cells of near neighbours, with a box around each. Most cells lie so far from a
 * new mark that their boxes alone show that they cannot matter.
 */
#pragma once
#include <stddef.h>
#include <stdint.h>

enum { SM_MAX_DIMENSIONS = 32, SM_MAX_BINS = 1024, SM_LARGEST_MARK_UV = 1000000 };

struct sm_marks;

/* The memory is 64-byte aligned, and is all touched. */
size_t sm_marks_memory(uint32_t dimensions, uint32_t bins, uint32_t capacity);
struct sm_marks *sm_marks_create(void *memory, uint32_t dimensions, uint32_t bins,
                                 uint32_t capacity, double sigma);

int sm_mark_is_valid(const double *mark, uint32_t dimensions);
/* A full store keeps an even sample of all that it was offered. Returns whether this was kept. */
int sm_marks_add(struct sm_marks *marks, const double *mark, uint32_t bin);
/* `offered` is how many these were drawn from. */
void sm_marks_load(struct sm_marks *marks, const double *values, const uint32_t *bins,
                   uint32_t count, uint64_t offered);
uint32_t sm_marks_count(const struct sm_marks *marks);
uint64_t sm_marks_offered(const struct sm_marks *marks);
/* Returns how many it wrote. If another thread is adding, the copy is only roughly right. */
uint32_t sm_marks_export(const struct sm_marks *marks, double *values, uint32_t *bins,
                         uint32_t room);

/* The sum of the kernel over each bin's marks. What is skipped is under 1e-5 of that sum plus a
 * floor, which is SM_DENSITY_FLOOR and `floor_share` of all bins' total. */
void sm_marks_density(const struct sm_marks *marks, const double *mark, double floor_share,
                      double *density);
/* Marks nearer than this in every dimension. It may stop counting at `enough`. */
uint32_t sm_marks_near(const struct sm_marks *marks, const double *mark, double half_width,
                       uint32_t enough);

/* C only */

#define SM_DENSITY_FLOOR 1e-7
