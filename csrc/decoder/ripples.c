#include "decoder/ripples.h"

#include <math.h>

enum { POWER_SLOT, ENVELOPE_OUTPUT = SM_RULE_DETAILS + 1 };

/* What all traces share at one sample. */
struct moment {
    struct sm_processor *processor;
    const struct sm_header *cause;
    uint64_t timestamp;
    double thresholds[SM_RIPPLE_END + 1], longest;
    int is_still, is_frozen, is_training;
};

void sm_squares_take(struct sm_processor *processor, const struct sm_input *input)
{
    const struct sm_wire *from = input->wire;
    struct sm_wire *wire = *processor->outputs;
    for (uint32_t i = 0; i < from->packet.rows; i++) {
        const double *values = sm_row(input, i);
        double *squares = sm_add_row(wire, from->timestamps[i], from->packet.source_ts);
        for (uint32_t column = 0; column < wire->width; column++)
            squares[column] = values[column] * values[column];
    }
    sm_send(processor, wire);
}

static void learn(struct sm_ripple_trace *trace)
{
    double step = trace->envelope - trace->mean;
    trace->mean += step / ++trace->count;
    trace->squares += step * (trace->envelope - trace->mean);
    trace->deviation = sqrt(trace->squares / trace->count);
}

static int is_above(const struct moment *now, const struct sm_ripple_trace *trace, uint32_t kind)
{
    return trace->envelope > trace->mean + now->thresholds[kind] * trace->deviation;
}

/* Whether this trace's crossing of the level completes an event. */
static int completes(const struct sm_processor *processor, struct sm_ripple_trace *trace)
{
    const struct sm_ripples *ripples = processor->own;
    int is_consensus = trace == ripples->traces + ripples->channels;
    if (ripples->by_consensus || is_consensus)
        return ripples->by_consensus && is_consensus;
    trace->has_onset = 1;
    trace->onset_us = ripples->gate.now_us;
    double within_us = round(1000 * sm_get(processor, SM_RIPPLES_WITHIN)), agreeing = 0;
    for (uint32_t i = 0; i < ripples->channels; i++)
        agreeing += ripples->traces[i].has_onset &&
                    (double)(trace->onset_us - ripples->traces[i].onset_us) <= within_us;
    return agreeing >= sm_get(processor, SM_RIPPLES_CHANNELS);
}

static void cross(const struct moment *now, struct sm_ripple_trace *trace, uint32_t kind)
{
    struct sm_processor *processor = now->processor;
    struct sm_ripples *ripples = processor->own;
    enum sm_verdict verdict = SM_VERDICT_LOCKED_OUT;
    if (kind == ripples->level && now->is_still && completes(processor, trace))
        verdict = sm_rule_gate_judge(&ripples->gate, processor, now->timestamp, now->cause);

    struct sm_wire *wire = processor->outputs[SM_RULE_DETAILS];
    double *row = sm_add_row(wire, now->timestamp, now->cause->source_ts);
    row[SM_CROSSED_CHANNEL] = trace->id;
    row[SM_CROSSED_KIND] = kind;
    row[SM_CROSSED_EVENT] = verdict != SM_VERDICT_LOCKED_OUT;
    row[SM_CROSSED_ANNOUNCED] = verdict == SM_VERDICT_ANNOUNCED;
    row[SM_CROSSED_ENVELOPE] = trace->envelope;
    row[SM_CROSSED_MEAN] = trace->mean;
    row[SM_CROSSED_DEVIATION] = trace->deviation;
    row[SM_CROSSED_SAMPLES] = trace->samples;
    row[SM_CROSSED_CUT_SHORT] =
        kind == SM_RIPPLE_END && (ripples->unsettled || is_above(now, trace, kind));
    row[SM_CROSSED_SPEED] = ripples->gate.speed;
    row[SM_CROSSED_TASK_STATE] = sm_get(processor, SM_RULE_TASK_STATE);
    sm_send(processor, wire);

    trace->crossed |= 1u << kind;
    if (kind == SM_RIPPLE_END)
        trace->samples = trace->crossed = 0;
}

static void follow(const struct moment *now, struct sm_ripple_trace *trace)
{
    const struct sm_ripples *ripples = now->processor->own;
    if (ripples->unsettled) {
        trace->has_onset = 0;
        if (trace->samples)
            cross(now, trace, SM_RIPPLE_END);
        return;
    }
    int is_warm = trace->count >= ripples->warm_up;
    if (!now->is_frozen && (now->is_training || !is_warm))
        learn(trace);
    if (!trace->samples) {
        if (is_warm && now->is_still && trace->deviation > 0 &&
            is_above(now, trace, SM_RIPPLE_STANDARD)) {
            trace->samples = 1;
            cross(now, trace, SM_RIPPLE_STANDARD);
        }
        return;
    }
    trace->samples++;
    for (uint32_t kind = SM_RIPPLE_CONDITIONING; kind <= SM_RIPPLE_CONTENT; kind++)
        if (!(trace->crossed >> kind & 1) && is_above(now, trace, kind))
            cross(now, trace, kind);
    if (!is_above(now, trace, SM_RIPPLE_END) || trace->samples >= now->longest)
        cross(now, trace, SM_RIPPLE_END);
}

static void report(const struct moment *now, const struct sm_ripple_trace *trace)
{
    struct sm_wire *wire = now->processor->outputs[ENVELOPE_OUTPUT];
    double *row = sm_add_row(wire, now->timestamp, now->cause->source_ts);
    double excess = trace->envelope - trace->mean;
    row[SM_CONSENSUS_ENVELOPE] = trace->envelope;
    row[SM_CONSENSUS_Z] = trace->deviation > 0 ? excess / trace->deviation : 0;
    row[SM_CONSENSUS_MEAN] = trace->mean;
    row[SM_CONSENSUS_DEVIATION] = trace->deviation;
    sm_send(now->processor, wire);
}

static void follow_clock(struct sm_ripples *ripples, uint64_t timestamp)
{
    double time_us = round((double)timestamp * ripples->tick_us);
    double step_us = time_us - (double)ripples->gate.now_us;
    if (ripples->count && !(step_us > 0 && step_us < ripples->longest_step_us))
        ripples->unsettled = ripples->settling;
    sm_rule_gate_tick(&ripples->gate, (uint64_t)fmin(time_us, 0x1p63));
}

static void take_sample(struct moment *now, const double *power)
{
    struct sm_ripples *ripples = now->processor->own;
    struct sm_ripple_trace *consensus = ripples->traces + ripples->channels;
    const struct sm_rule_gate *gate = &ripples->gate;
    follow_clock(ripples, now->timestamp);
    double limit = sm_get(now->processor, SM_RIPPLES_SPEED_LIMIT), sum = 0;
    now->is_still = !gate->has_camera || (!sm_rule_gate_is_lost(gate) && gate->speed < limit);
    for (uint32_t i = 0; i < ripples->channels; i++) {
        /* Smoothing with negative taps can undershoot. */
        ripples->traces[i].envelope = power[i] > 0 && isfinite(power[i]) ? sqrt(power[i]) : 0;
        sum += ripples->traces[i].envelope;
    }
    consensus->envelope = sum / ripples->channels;
    for (struct sm_ripple_trace *trace = ripples->traces; trace <= consensus; trace++)
        follow(now, trace);
    if (ripples->unsettled)
        ripples->unsettled--;
    if (ripples->count++ % ripples->report_every == 0)
        report(now, consensus);
}

void sm_ripples_take(struct sm_processor *processor, const struct sm_input *input)
{
    struct sm_ripples *ripples = processor->own;
    if (input->slot != POWER_SLOT) {
        sm_rule_gate_take(&ripples->gate, input);
        return;
    }
    struct moment now = {
        .processor = processor,
        .cause = &input->wire->packet,
        .longest = sm_get(processor, SM_RIPPLES_LONGEST),
        .is_frozen = sm_get(processor, SM_RIPPLES_FROZEN) != 0,
        .is_training = sm_get(processor, SM_RULE_TASK_STATE) == SM_TASK_TRAINING,
    };
    for (int kind = SM_RIPPLE_STANDARD; kind <= SM_RIPPLE_END; kind++)
        now.thresholds[kind] = sm_get(processor, SM_RULE_STATES + kind);
    for (uint32_t i = 0; i < input->wire->packet.rows; i++) {
        now.timestamp = input->wire->timestamps[i];
        take_sample(&now, sm_row(input, i));
    }
}
