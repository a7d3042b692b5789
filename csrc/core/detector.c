#include "core/node.h"

struct sm_detector {
    struct sm_signal signal;
    _Alignas(SM_ALIGNMENT) int32_t baselines[SM_MAX_CHANNELS];
    struct sm_stream stream;
    struct sm_plan *plan;
    uint64_t settled_tick; /* the first that may count as evidence */
    int interrupted;       /* the filters have missed a sample */
};

static void reset_nodes(struct sm_detector *detector)
{
    struct sm_plan *plan = detector->plan;
    plan->due_count = 0;
    for (uint32_t i = 0; i < plan->image->nodes; i++) {
        const struct sm_node *node = plan->nodes + i;
        node->type->reset(node->image, node->state, detector->settled_tick);
    }
}

/* Start the filters on this sample's level, so that the step over a gap does not ring. */
static void start_afresh(struct sm_detector *detector)
{
    const struct sm_sample *sample = &detector->signal.sample;
    for (uint32_t i = 0; i < sample->channels; i++)
        detector->baselines[i] = sm_clamp_count(sample->counts[i]) * (1 << SM_BASELINE_BITS);
    detector->settled_tick = detector->signal.tick + SM_SETTLE_SAMPLES;
    detector->interrupted = 0;
    reset_nodes(detector);
}

size_t sm_detector_memory(void)
{
    return sizeof(struct sm_detector);
}

struct sm_detector *sm_detector_create(void *memory, const struct sm_kernels *kernels,
                                       struct sm_plan *plan)
{
    struct sm_detector *detector = __builtin_memset(memory, 0, sizeof *detector);
    detector->signal.kernels = kernels;
    detector->plan = plan;
    return detector;
}

void sm_detector_load(struct sm_detector *detector, struct sm_plan *plan)
{
    detector->interrupted |= plan->image->highpass_shift != detector->plan->image->highpass_shift;
    detector->plan = plan;
    /* A spike that the old plan has matched must not be matched again. */
    if (detector->settled_tick <= detector->signal.tick)
        detector->settled_tick = detector->signal.tick + 1;
    reset_nodes(detector);
}

const struct sm_stream *sm_detector_stream(const struct sm_detector *detector)
{
    return &detector->stream;
}

enum sm_receipt sm_detector_receive(struct sm_detector *detector, uint32_t *words, size_t bytes)
{
    struct sm_sample sample;
    if (sm_packet_parse(detector->signal.kernels, words, bytes, &sample))
        return sm_detector_accept(detector, &sample);
    detector->stream.counts.invalid++;
    return SM_RECEIVED_INVALID;
}

enum sm_receipt sm_detector_accept(struct sm_detector *detector, const struct sm_sample *sample)
{
    struct sm_signal *signal = &detector->signal;
    const struct sm_image *image = detector->plan->image;
    enum sm_step step = sm_stream_advance(&detector->stream, sample->timestamp_us,
                                          sample->channels, image->period_ns);
    if (step == SM_STEP_STALE)
        return SM_RECEIVED_STALE;
    int narrow = sample->channels < image->channels;
    if (narrow || sm_stream_rate_differs(&detector->stream, image->period_ns)) {
        detector->interrupted = 1;
        return narrow ? SM_RECEIVED_TOO_FEW_CHANNELS : SM_RECEIVED_WRONG_RATE;
    }
    signal->sample = *sample;
    signal->tick++;
    if (step != SM_STEP_NEXT || detector->interrupted)
        start_afresh(detector);
    signal->kernels->highpass(sample->counts, detector->baselines,
                              signal->filtered[signal->tick % SM_HISTORY], sample->channels,
                              image->highpass_shift);
    return SM_RECEIVED;
}

void sm_detector_match(struct sm_detector *detector, sm_match_handler handler, void *context)
{
    const struct sm_plan *plan = detector->plan;
    detector->signal.handler = handler;
    detector->signal.context = context;
    for (uint32_t i = 0; i < plan->due_count; i++)
        plan->due[i]->type->match(plan->due[i]->image, plan->due[i]->state, &detector->signal);
}

void sm_detector_prepare(struct sm_detector *detector)
{
    struct sm_plan *plan = detector->plan;
    const struct sm_node *end = plan->nodes + plan->image->nodes;
    uint32_t due = 0;
    for (const struct sm_node *node = plan->nodes; node < end; node++)
        if (node->type->prepare(node->image, node->state, &detector->signal))
            plan->due[due++] = node;
    plan->due_count = due;
}
