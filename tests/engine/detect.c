/* detect KERNELS < input: print each match of a plan on some packets, then the stream's counts.
 * The input is blobs, each after its 32-bit length: the plan image, and then the packets. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "core/detector.h"

static void *read_blob(uint32_t *bytes)
{
    if (fread(bytes, sizeof *bytes, 1, stdin) != 1)
        return NULL;
    void *blob = malloc(*bytes ? *bytes : 1); /* exact, so that the sanitizer sees an overrun */
    if (fread(blob, 1, *bytes, stdin) != *bytes)
        exit(2);
    return blob;
}

static void print_match(void *context, const struct sm_match *match)
{
    (void)context;
    printf("%" PRIu64 " %" PRIu32 " %" PRIu32 " %" PRId32 "\n", match->timestamp_us, match->unit,
           match->age, match->score);
}

int main(int argc, char **argv)
{
    const struct sm_kernels *kernels = argc == 2 ? sm_kernels_find(argv[1]) : NULL;
    if (!kernels)
        return 2;
    uint32_t bytes, *packet;
    void *image = read_blob(&bytes);
    size_t size = sm_plan_memory(image, bytes);
    if (!size) {
        free(image);
        return puts("malformed"), 0;
    }
    struct sm_plan *plan = sm_plan_create(aligned_alloc(64, size), image, bytes);
    struct sm_detector *detector =
        sm_detector_create(aligned_alloc(64, sm_detector_memory()), kernels, plan);
    sm_detector_set_blanking(detector, &(struct sm_blanking){.ttl_mask = 1});
    for (; (packet = read_blob(&bytes)); free(packet)) {
        if (sm_detector_receive(detector, packet, bytes) != SM_RECEIVED)
            continue;
        sm_detector_match(detector, print_match, NULL);
        sm_detector_prepare(detector);
    }
    const struct sm_stream_counts *counts = &sm_detector_stream(detector)->counts;
    printf("packets=%" PRIu64 " invalid=%" PRIu64 " lost=%" PRIu64 " duplicates=%" PRIu64
           " reordered=%" PRIu64 " pauses=%" PRIu64 " restarts=%" PRIu64 "\n",
           counts->packets, counts->invalid, counts->lost, counts->duplicates, counts->reordered,
           counts->pauses, counts->restarts);
    free(image), free(plan), free(detector);
    return 0;
}
