/* The early matcher: a sequential likelihood test between whitened waveforms, on one site.
 *
 * scores[tap][row] is the log odds, against noise, that the row's spike has just reached that tap.
 * Whitening makes samples independent, so one more sample only adds one term to every score.
 */
#include "core/node.h"

/* On a slow processor, sites that all wake at once would overrun a sample. Dozing gives the same
 * matches with no such burst, and costs more while all is calm. */
#ifndef SM_SITES_DOZE
#define SM_SITES_DOZE 0
#endif

typedef int32_t block_scores[SM_TAPS][SM_BLOCK_ROWS];

/* The next sample's whitening, as far as it can be done before the sample comes. */
struct forecast {
    int32_t sums[SM_WIRES];
    int16_t weights[SM_WIRES][SM_WIRES]; /* of that sample: input, output */
    int16_t tail[SM_WIRES];              /* what is left of the last spike */
};

struct early_state {
    /* A site that cannot match reads only this cache line before the pulse leaves. */
    struct forecast next;
    int32_t best_score;
    uint16_t depth;     /* taps with a live score; 0 while the site sleeps */
    uint16_t postponed; /* this sample is yet to be weighed */

    uint64_t resume_tick;  /* earlier samples are no evidence */
    uint64_t stirred_tick; /* the last that was outside the gate */
    uint64_t tail_tick;    /* when the spike being subtracted was at its tap 0 */
    uint32_t tail_row, has_tail;
    uint16_t dozing; /* taps that are kept up during sleep, if sites doze */
    uint32_t seen;   /* samples of evidence in those scores */
    /* Each sample is stored twice, so that the last ones always lie in a row. */
    _Alignas(SM_ALIGNMENT) int16_t recent[2 * SM_WHITENER_TAPS][SM_WIRES];
    int32_t energy[SM_TAPS];
    uint64_t refractory_tick[SM_SITE_UNITS];
    int32_t row_best[SM_MAX_BLOCKS * SM_BLOCK_ROWS];
    block_scores scores[];
};

static const struct sm_row_block *blocks_of(const struct sm_early_image *image)
{
    return (const void *)(image + 1);
}

static const struct sm_unit_rule *rules_of(const struct sm_early_image *image)
{
    return (const void *)(blocks_of(image) + image->blocks);
}

static int whitener_cannot_overflow(const struct sm_early_image *image)
{
    for (int out = 0; out < SM_WIRES; out++) {
        int32_t total = 0;
        for (int tap = 0; tap < SM_WHITENER_TAPS; tap++)
            for (int in = 0; in < SM_WIRES; in++)
                total += __builtin_abs(image->whitener[out][tap][in]);
        if (total > UINT16_MAX)
            return 0;
    }
    return 1;
}

static int scores_cannot_overflow(const struct sm_row_block *block)
{
    const int16_t *taps = (const int16_t *)block->taps;
    for (size_t i = 0; i < sizeof block->taps / sizeof *taps; i++)
        if (__builtin_abs(taps[i]) > SM_WHITE_LIMIT)
            return 0;
    for (int row = 0; row < SM_BLOCK_ROWS; row++)
        if (block->prior[row] > 0 || block->prior[row] < -SM_PRIOR_LIMIT)
            return 0;
    return 1;
}

static size_t measure(const struct sm_image *plan, const void *node)
{
    const struct sm_early_image *image = node;
    if (!sm_site_is_valid(plan, &image->site) || !image->blocks || image->blocks > SM_MAX_BLOCKS ||
        image->node.bytes != sizeof *image + image->blocks * sizeof(struct sm_row_block) +
                                 image->site.units * sizeof(struct sm_unit_rule) ||
        image->taps <= SM_PEAK_TAP || image->taps > SM_TAPS || image->whitener_shift < 1 ||
        image->whitener_shift > 30 || image->misfit_per_tap < 0 ||
        image->misfit_per_tap > SM_PRIOR_LIMIT / SM_TAPS || !whitener_cannot_overflow(image))
        return 0;
    for (int block = 0; block < image->blocks; block++)
        if (!scores_cannot_overflow(blocks_of(image) + block))
            return 0;
    return sizeof(struct early_state) + image->blocks * sizeof(block_scores);
}

static void reset(const void *node, void *memory, uint64_t tick)
{
    struct early_state *state = memory;
    (void)node;
    state->depth = state->dozing = state->has_tail = 0;
    state->resume_tick = tick;
}

static void hide(const void *node, void *memory, uint64_t tick)
{
    const struct early_state *state = memory;
    reset(node, memory, tick > state->resume_tick ? tick : state->resume_tick);
}

static void store(struct early_state *state, uint64_t tick, const int16_t wires[SM_WIRES])
{
    uint32_t slot = tick % SM_WHITENER_TAPS;
    __builtin_memcpy(state->recent[slot], wires, sizeof *state->recent);
    __builtin_memcpy(state->recent[slot + SM_WHITENER_TAPS], wires, sizeof *state->recent);
}

/* The sample after it counts as 0 until it comes. */
static void remember(const struct sm_early_image *image, struct early_state *state,
                     const struct sm_signal *signal, uint64_t tick)
{
    const int16_t *filtered = sm_filtered_at(signal, tick);
    int16_t wires[SM_WIRES];
    for (int wire = 0; wire < SM_WIRES; wire++)
        wires[wire] = filtered[image->site.channels[wire]];
    store(state, tick, wires);
    store(state, tick + 1, (int16_t[SM_WIRES]){0});
}

static void foresee(const struct sm_early_image *image, struct early_state *state,
                    const struct sm_signal *signal, uint64_t tick)
{
    const struct sm_row_block *tail = blocks_of(image) + state->tail_row / SM_BLOCK_ROWS;
    uint64_t tail_tap = state->has_tail ? tick - state->tail_tick : SM_TAPS;

    signal->kernels->whiten((const int16_t *)image->whitener,
                            (const int16_t *)(state->recent + tick % SM_WHITENER_TAPS + 1),
                            state->next.sums);
    __builtin_memset(state->next.tail, 0, sizeof state->next.tail);
    for (int wire = 0; tail_tap < SM_TAPS && wire < SM_WIRES; wire++)
        state->next.tail[wire] =
            tail->taps[tail_tap][wire / 2][state->tail_row % SM_BLOCK_ROWS][wire % 2];
}

/* Finish the forecast with the sample itself. Returns its energy. */
static inline int32_t whiten(const struct sm_early_image *image, const struct forecast *forecast,
                             const int16_t *filtered, int16_t white[SM_WIRES])
{
    int32_t energy = 0;
    for (int out = 0; out < SM_WIRES; out++) {
        int32_t sum = forecast->sums[out];
        for (int in = 0; in < SM_WIRES; in++)
            sum += forecast->weights[in][out] * filtered[image->site.channels[in]];
        int32_t value = (((sum >> (image->whitener_shift - 1)) + 1) >> 1) - forecast->tail[out];
        value = sm_clamp(value, -SM_WHITE_LIMIT, SM_WHITE_LIMIT);
        white[out] = (int16_t)value;
        energy += value * value;
    }
    return energy;
}

static void weigh(const struct sm_early_image *image, struct early_state *state,
                  const struct sm_signal *signal, uint64_t tick)
{
    int16_t white[SM_WIRES];
    int32_t energy = whiten(image, &state->next, sm_filtered_at(signal, tick), white);
    state->energy[tick % SM_TAPS] = energy;
    remember(image, state, signal, tick);
    state->depth += state->depth < image->taps;
    state->seen += state->seen < SM_TAPS;
    state->best_score = INT32_MIN;
    for (int block = 0; block < image->blocks; block++) {
        int32_t best =
            signal->kernels->advance(blocks_of(image) + block, state->scores[block], state->depth,
                                     white, energy, state->row_best + block * SM_BLOCK_ROWS);
        if (best > state->best_score)
            state->best_score = best;
    }
}

static uint32_t owner_of(const struct sm_early_image *image, uint32_t row)
{
    return blocks_of(image)[row / SM_BLOCK_ROWS].owner[row % SM_BLOCK_ROWS];
}

static int32_t lead_over_rivals(const struct sm_early_image *image, const struct early_state *state,
                                uint32_t owner)
{
    int32_t rival = 0; /* the noise */
    for (uint32_t row = 0; row < image->blocks * (uint32_t)SM_BLOCK_ROWS; row++)
        if (state->row_best[row] > rival && owner_of(image, row) != owner)
            rival = state->row_best[row];
    return state->best_score - rival;
}

/* Being the best row is not enough: an artefact has a best row too. */
static int fits(const struct sm_early_image *image, const struct early_state *state, uint64_t tick,
                uint32_t tap, int32_t explained)
{
    uint32_t samples = tap < state->seen ? tap + 1 : state->seen;
    int32_t energy = 0;
    for (uint32_t back = 0; back < samples; back++)
        energy += state->energy[(tick - back) % SM_TAPS];
    return energy - explained <= image->misfit_per_tap * (int32_t)samples + (explained >> 2);
}

static int is_common(const struct sm_early_image *image, const struct sm_unit_rule *rule,
                     const struct sm_signal *signal, uint64_t peak_tick)
{
    int64_t rise = sm_rise_elsewhere(signal, &image->site, peak_tick);
    int64_t limit = (int64_t)rule->common_rise * signal->sample.channels;
    return limit < 0 ? rise < limit : rise > limit;
}

/* What is left of an artefact can start like a spike, so it must be seen to end like one. */
static int is_recovering(const struct sm_early_image *image, const struct sm_signal *signal)
{
    int recovering = 0;
    for (int wire = 0; signal->live_tails && wire < SM_WIRES; wire++)
        recovering |= signal->tails[image->site.channels[wire]].age;
    return recovering;
}

static void decide(const struct sm_early_image *image, struct early_state *state,
                   const struct sm_signal *signal)
{
    uint32_t row = 0, tap = 0;
    while (state->row_best[row] != state->best_score)
        row++;
    const struct sm_row_block *block = blocks_of(image) + row / SM_BLOCK_ROWS;
    uint32_t lane = row % SM_BLOCK_ROWS, owner = block->owner[lane];
    while (state->scores[row / SM_BLOCK_ROWS][tap][lane] != state->best_score)
        tap++;
    int last_chance = tap + 1 == image->taps;
    if (tap < SM_PEAK_TAP || (!last_chance && is_recovering(image, signal)))
        return;

    uint64_t tick = signal->tick, start_tick = tick - tap;
    if (!fits(image, state, tick, tap, state->best_score - block->prior[lane])) {
        if (last_chance)
            reset(image, state, tick + 1 + image->misfit_hold);
        return;
    }
    int matched = 0;
    if (owner < image->site.units && start_tick >= state->refractory_tick[owner]) {
        const struct sm_unit_rule *rule = rules_of(image) + owner;
        int32_t lead = lead_over_rivals(image, state, owner);
        matched = rule->margin[tap] != SM_UNREACHABLE && lead > rule->margin[tap] &&
                  state->best_score >> SM_CEILING_BITS <= rule->ceiling[tap] &&
                  !is_common(image, rule, signal, start_tick + SM_PEAK_TAP);
        if (matched) {
            sm_report(signal, image->site.first_unit + owner, tap - SM_PEAK_TAP, lead);
            state->refractory_tick[owner] = start_tick + image->site.dead_samples;
        }
    }
    if (matched || last_chance) {
        uint32_t clear_tap = block->clear_tap[lane];
        reset(image, state, start_tick + (clear_tap > tap ? clear_tap : tap + 1));
        state->has_tail = 1;
        state->tail_row = row;
        state->tail_tick = start_tick;
    }
}

static void match(const void *node, void *memory, const struct sm_signal *signal)
{
    struct early_state *state = memory;
    if (!state->depth)
        return; /* an artefact has just begun */
    /* No score gains more than the sample's energy, so most sites can let the others go first. */
    int16_t white[SM_WIRES];
    int32_t energy = whiten(node, &state->next, sm_filtered_at(signal, signal->tick), white);
    state->postponed = state->best_score + energy <= 0;
    if (state->postponed)
        return;
    weigh(node, state, signal, signal->tick);
    if (state->best_score > 0)
        decide(node, state, signal);
}

/* Start the scores for evidence from this tick on, with some taps that have seen nothing. */
static void begin(const struct sm_early_image *image, struct early_state *state,
                  const struct sm_signal *signal, uint64_t first, uint32_t blind_taps)
{
    state->seen = 0;
    state->depth = (uint16_t)blind_taps;
    for (int in = 0; in < SM_WIRES; in++)
        for (int out = 0; out < SM_WIRES; out++)
            state->next.weights[in][out] = image->whitener[out][SM_WHITENER_TAPS - 1][in];
    for (int block = 0; block < image->blocks; block++)
        for (uint32_t tap = 0; tap < blind_taps; tap++)
            __builtin_memcpy(state->scores[block][tap], blocks_of(image)[block].prior,
                             sizeof state->scores[block][tap]);
    for (uint64_t tick = first - (SM_WHITENER_TAPS - 1); tick < first; tick++)
        remember(image, state, signal, tick);
}

/* Catch up on the samples that led to this one. Not inlined, to keep a calm site cheap. */
__attribute__((noinline)) static void wake(const struct sm_early_image *image,
                                           struct early_state *state,
                                           const struct sm_signal *signal)
{
    uint64_t available = signal->tick + 1 - state->resume_tick;
    uint32_t samples = available < SM_WAKE_TAPS ? (uint32_t)available : SM_WAKE_TAPS;
    uint64_t first = signal->tick + 1 - samples;

    begin(image, state, signal, first,
          (uint32_t)sm_clamp(SM_WAKE_TAPS - (int32_t)samples, 0, SM_BLIND_TAPS));
    for (uint64_t tick = first; tick <= signal->tick; tick++) {
        foresee(image, state, signal, tick);
        weigh(image, state, signal, tick);
    }
}

/* The same scores as waking would give, made a sample at a time. */
static void doze(const struct sm_early_image *image, struct early_state *state,
                 const struct sm_signal *signal, int stirred)
{
    if (state->dozing)
        state->depth = state->dozing < SM_WAKE_TAPS ? state->dozing : SM_WAKE_TAPS - 1;
    else
        begin(image, state, signal, signal->tick, SM_BLIND_TAPS);
    foresee(image, state, signal, signal->tick);
    weigh(image, state, signal, signal->tick);
    state->dozing = state->depth;
    if (!stirred)
        state->depth = 0;
}

static int prepare(const void *node, void *memory, const struct sm_signal *signal)
{
    const struct sm_early_image *image = node;
    struct early_state *state = memory;
    const int16_t *filtered = sm_filtered_at(signal, signal->tick);
    int stirred = 0;

    if (state->postponed)
        weigh(image, state, signal, signal->tick);
    state->postponed = 0;
    for (int wire = 0; wire < SM_WIRES; wire++) {
        int16_t value = filtered[image->site.channels[wire]];
        stirred |= (value < image->gate_low[wire]) | (value > image->gate_high[wire]);
    }
    if (SM_SITES_DOZE && !state->depth && signal->tick >= state->resume_tick)
        doze(image, state, signal, stirred);
    if (stirred) {
        state->stirred_tick = signal->tick;
        if (!state->depth && signal->tick >= state->resume_tick)
            wake(image, state, signal);
    } else if (state->depth && signal->tick - state->stirred_tick >= SM_STIR_SAMPLES &&
               state->best_score < image->sleep_score) {
        state->dozing = state->depth;
        state->depth = 0;
    }
    if (state->depth)
        foresee(image, state, signal, signal->tick + 1);
    return state->depth != 0;
}

const struct sm_node_type sm_early_node = {measure, reset, hide, match, prepare};
