"""EnvelopeRippleDetector, against RealtimeDecoder's own outputs and a slow model."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from decoder.rule_rig import Script, after_lockout, replay, rig
from graph.processor_rig import build, examples, make, packets_of, play, reader, times_of
from spikematch import SpikematchError
from spikematch.decoder.processors.ripples import DEFAULT_BAND
from spikematch.decoder.ripple_filters import spline_filter
from spikematch.graph import Layout
from spikematch.graph.filters import make_filter, read_filter

RATE_HZ, FIRST_US = 1500, 10_000_000
STANDARD, CONDITIONING, CONTENT, END = range(4)
SOS = signal.butter(2, [150, 250], "bandpass", fs=RATE_HZ, output="sos")
SETTLING = 92
"""Samples, for the usual filters to ring down."""


def at(samples):
    return FIRST_US + np.asarray(samples, int) * 2000 // 3


def lfp_with(ripples, samples=3000, channels=2, seed=0):
    """Each ripple is its middle sample and its channels."""
    lfp, ticks = np.random.default_rng(seed).normal(0, 20, (samples, channels)), np.arange(samples)
    for middle, own in ripples:
        burst = np.exp(-(((ticks - middle) / 20) ** 2)) * np.sin(2 * np.pi * 200 * ticks / RATE_HZ)
        lfp[:, own] += 300 * burst[:, None]
    return lfp


def sending(lfp, samples=None, offset=0):
    samples = np.arange(len(lfp)) if samples is None else np.asarray(samples)
    return lambda feed: feed.lfp(at(samples + offset), lfp[samples])


def detector(steps, ids=(7, 3), camera=False, **options):
    options = {name.replace("_", " "): value for name, value in options.items()}
    inputs = {"lfp": "source.lfp"} | ({"position": "place"} if camera else {})
    outputs = "events", "details", "envelope"
    return rig(Script(steps, lfp_groups=ids), "EnvelopeRippleDetector", options, inputs, outputs)


def seeded(steps, ids=(7, 3), **options):
    """Noise alone never reaches these thresholds."""
    means, deviations = (dict.fromkeys([*ids, "consensus"], each) for each in (10, 10))
    return detector(steps, ids, means=means, deviations=deviations, **options)


def found_near(found):
    """The hundred of samples nearest to each event."""
    return [round((time - FIRST_US) * RATE_HZ / 1e8) * 100 for time in found.events.times]


def model_envelopes(lfp, band=None):
    passed = signal.sosfilt(SOS, lfp, axis=0) if band is None else signal.lfilter(band, 1, lfp, 0)
    power = signal.lfilter(spline_filter(15, [50, 55], RATE_HZ).taps, 1, passed**2, axis=0)
    return np.column_stack([np.sqrt(power), np.sqrt(power).mean(axis=1)])


def model_crossings(envelope, thresholds, longest, warm_up, learned_until):
    """The sample and kind of each, for one trace."""
    first, found, length, seen = SETTLING if warm_up else 0, [], 0, set()
    for now in range(first, len(envelope)):
        past = envelope[first : min(now + 1, max(learned_until, first + warm_up))]
        above = envelope[now] > past.mean() + np.array(thresholds) * past.std()
        if not length:
            if above[STANDARD] and now >= first + warm_up:
                found.append((now, STANDARD))
                length, seen = 1, set()
            continue
        length += 1
        for kind in CONDITIONING, CONTENT:
            if above[kind] and kind not in seen:
                found.append((now, kind))
                seen.add(kind)
        if not above[END] or length >= longest:
            found.append((now, END))
            length = 0
    return found


@pytest.fixture(scope="module")
def data(recordings):
    default = recordings.parent / "decoder" / "reference.npz"
    return dict(np.load(Path(os.environ.get("SPIKEMATCH_DECODER_REFERENCE", default))))


def test_the_filters_are_the_references(data):
    sections = make_filter(read_filter(DEFAULT_BAND), RATE_HZ).sections
    assert np.abs(sections - np.delete(data["ripple_sos"], 3, axis=1)).max() < 1e-9
    taps = spline_filter(15, [50, 55], RATE_HZ).taps
    assert np.abs(taps - data["ripple_smooth_taps"]).max() < 1e-9


def test_the_references_crossings(data):
    lfp = 0.195 * data["lfp_raw"]
    ids = range(1, lfp.shape[1] + 1)
    found = replay(detector([sending(lfp)], ids, warm_up=0, task_state=1))
    samples, channels, kinds = data["ripple_events"].T
    assert found.details.times == at(samples).tolist()
    assert found.details.channel.tolist() == channels.tolist()
    assert found.details.kind.tolist() == kinds.tolist()
    assert np.abs(found.envelope.envelope - data["lfp_envelope"].mean(axis=1)[::3]).max() < 1e-9
    assert found.details.event.any()
    assert found.events.times == found.pulses == []


def test_the_references_envelope_at_every_sample(data):
    """Leading zeros move each sample in turn to the one in three that is reported."""
    for channel, envelope in zip(data["lfp_raw"].T, data["lfp_envelope"].T, strict=True):
        for zeros in range(3):
            lfp = np.pad(0.195 * channel, (zeros, 0))[:, None]
            found = replay(detector([sending(lfp)], [1])).envelope.envelope
            assert np.abs(found - np.pad(envelope, (zeros, 0))[::3]).max() < 1e-9


@examples(16)
@given(
    seed=st.integers(0, 999),
    channels=st.integers(1, 4),
    standard=st.sampled_from([1.5, 2.5]),
    longest=st.sampled_from([5, 450]),
    warm_up=st.sampled_from([0, 300]),
    level=st.integers(0, 2),
    needed=st.integers(0, 3),
    within_ms=st.sampled_from([4, 100]),
    lockout_ms=st.sampled_from([0, 30, 200]),
)
def test_against_the_model(
    seed, channels, standard, longest, warm_up, level, needed, within_ms, lockout_ms
):
    """No channels needed stands for the consensus. Feedback begins at sample 500."""
    channels = max(channels, needed)
    lfp = lfp_with([(700, [0]), (1100, range(channels))], 1300, channels, seed)
    ids = [9, 0, 4, 2][:channels]
    thresholds = standard, standard + 0.25, standard + 0.5, 0.1
    names = "standard", "conditioning", "content", "end"
    steps = [
        sending(lfp, range(500)),
        lambda feed: graph.set("rule.task state", 2),
        sending(lfp, range(500, len(lfp))),
    ]
    graph = detector(
        steps,
        ids,
        **dict(zip(names, thresholds, strict=True)),
        longest=longest,
        warm_up=warm_up / RATE_HZ,
        level=names[level],
        method="multichannel" if needed else "consensus",
        channels=max(1, needed),
        within=within_ms,
        lockout=lockout_ms,
        task_state=1,
    )
    found, envelopes = replay(graph), model_envelopes(lfp)
    crossings = sorted(
        (int(at(sample)), trace, kind)
        for trace, envelope in enumerate(envelopes.T)
        for sample, kind in model_crossings(envelope, thresholds, longest, warm_up, 500)
    )
    details = zip(found.details.times, found.details.channel, found.details.kind, strict=True)
    assert list(details) == [(time, [*ids, -1][trace], kind) for time, trace, kind in crossings]

    onsets = [(time, trace) for time, trace, kind in crossings if kind == level]
    own = [(time, trace) for time, trace in onsets if trace < channels]
    met = [time for time, trace in onsets if trace == channels and not needed]
    for now, _ in own if needed else ():
        if len({trace for time, trace in own if 0 <= now - time <= 1000 * within_ms}) >= needed:
            met.append(now)
    expected = after_lockout([time for time in met if time >= at(500)], 1000 * lockout_ms)
    assert found.events.times == found.pulses == expected
    assert np.array(found.details.times)[found.details.announced == 1].tolist() == expected

    learned = envelopes[SETTLING if warm_up else 0 : 500, -1]
    z = (envelopes[::3, -1] - learned.mean()) / learned.std()
    assert found.envelope.z[170:] == pytest.approx(z[170:], abs=1e-9)


def test_a_filter_of_ones_own():
    lfp, band = lfp_with([], 600), [0.5, -0.25, -0.25]
    found = replay(detector([sending(lfp)], filter={"type": "fir", "coefficients": band}))
    assert found.envelope.envelope == pytest.approx(model_envelopes(lfp, band)[::3, -1], abs=1e-9)


def test_the_fir_variant():
    band = spline_filter(101, [100, 150, 250, 300], RATE_HZ).taps
    _, response = signal.freqz(band, worN=[10, 90, 160, 200, 240, 310, 700], fs=RATE_HZ)
    assert np.abs(response) == pytest.approx([0, 0, 1, 1, 1, 0, 0], abs=0.01)
    lfp = lfp_with([], 600)
    found = replay(detector([sending(lfp)], band_edges=[100, 150, 250, 300], filter_taps=101))
    assert found.envelope.envelope == pytest.approx(model_envelopes(lfp, band)[::3, -1], abs=1e-9)


@pytest.mark.parametrize(
    ("state", "value"),
    [("standard", 50), ("channels", 3), ("enabled", False), ("task state", 3), ("lockout", "1 s")],
)
def test_a_state_changed_in_a_run_takes_effect(state, value):
    lfp = lfp_with([(520, [0, 1]), (1520, [0, 1]), (2520, [0, 1])])
    steps = [
        sending(lfp, range(1000)),
        lambda feed: graph.set(f"rule.{state}", value),
        sending(lfp, range(1000, 2000)),
        lambda feed: graph.set(f"rule.{state}", before),
        sending(lfp, range(2000, 3000)),
    ]
    graph = seeded(steps)
    before = graph.get(f"rule.{state}")
    assert found_near(replay(graph)) == [500, 2500]


@pytest.mark.parametrize("level", ["standard", "content"])
def test_the_animal_must_be_seen_and_still(level):
    lfp = lfp_with([(middle, [0]) for middle in range(520, 6000, 1000)], 6000)
    samples = np.arange(1000, 4700, 50)
    leds = np.full((len(samples), 2), 100.0)
    leds[:, 0] += np.clip(samples - 2200, 0, 600) / 25
    leds[(samples > 3300) & (samples < 3700)] = 0

    def step(feed):
        sending(lfp)(feed)
        feed.frames(at(samples), leds, 0, 0.5)

    # In turn: no frame yet, still, running, lost, still, and a camera that has stopped.
    assert found_near(replay(seeded([step], camera=True, level=level))) == [1500, 4500]


@pytest.mark.parametrize("offset", [1, 300, 3000, -6000])
def test_a_break_in_the_clock_is_no_ripple(offset):
    lfp = lfp_with([(1520, [0])], 2000)
    lfp[1000:] += 3000
    before = sending(lfp, range(1000))
    assert found_near(replay(seeded([before, sending(lfp, range(1000, 2000))]))) == [1000, 1500]
    found = replay(seeded([before, sending(lfp, range(1000, 2000), offset)]))
    assert found_near(found) == [round(1500 + offset, -2)]


def test_a_gap_ends_a_ripple_and_parts_the_channels():
    lfp = lfp_with([(520, [0]), (720, [1])], 1000)
    options = {"channels": 2, "within": 300}
    assert found_near(replay(seeded([sending(lfp)], **options))) == [700]
    found = replay(seeded([sending(lfp, np.delete(np.arange(1000), 530))], **options))
    assert found.events.times == []
    cut = found.details.cut_short == 1
    assert set(np.array(found.details.times)[cut]) == {at(531)}


def test_a_restart_does_not_end_the_lockout():
    lfp = lfp_with([(220, [0]), (920, [0])], 1000)
    found = replay(seeded([sending(lfp), sending(lfp, offset=-6000)]))
    assert found_near(found) == [200, 900, -5100]


def test_it_warms_up_in_any_state_and_ignores_an_offset():
    lfp = lfp_with([(2020, [0])], 2500)
    found = replay(detector([sending(lfp + 5000)], warm_up=1, standard=8))
    assert found_near(found) == [2000]
    learned = model_envelopes(lfp)[SETTLING : SETTLING + RATE_HZ, -1]
    assert found.envelope.deviation[-1] == pytest.approx(learned.std(), rel=1e-3)


@pytest.mark.parametrize(("frozen", "weight"), [(False, 2 * RATE_HZ), (True, 1e15)])
def test_a_seed_weighs_as_much_as_the_warm_up(frozen, weight):
    lfp = lfp_with([], 601)
    found = replay(seeded([sending(lfp)], warm_up=2, task_state=1, frozen=frozen))
    learned = model_envelopes(lfp)[SETTLING:, -1]
    expected = (10 * weight + learned.sum()) / (weight + len(learned))
    assert found.envelope.mean[-1] == pytest.approx(expected)


def test_with_nothing_learned_it_warns_and_is_silent():
    graph = detector([sending(lfp_with([(520, [0])], 1000))], frozen=True, warm_up=0)
    assert "finds nothing in channel 3" in " ".join(Layout(graph).warnings)
    assert replay(graph).details.times == []


def test_behind_an_amplifier_in_batches_and_channels_count_from_1():
    counts = np.zeros((1000, 32), int)
    counts[500:560, 1] = 20_000 * np.sin(2 * np.pi * 0.1 * np.arange(60))
    options = {"means": {2: 10}, "deviations": {2: 10}, "task state": 2}
    processors = {
        "source": reader({"lfp": [0, 1]}, batch_size=8),
        "rule": make("EnvelopeRippleDetector", **options),
    }
    graph = build(processors, ["source.lfp=rule.lfp"], ["rule.events", "rule.details"])
    events, details = play(graph, packets_of(counts))
    [(text, time_us, _)] = events.events
    assert text == "ripple"
    assert time_us in times_of(range(500, 520))
    assert details.values[:, :2].tolist() == [[2, kind] for kind in range(4)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"band_edges": [1, 2, 3, 4]}, "both 'band edges' and 'filter taps'"),
        ({"band_edges": [1, 2, 3, 4], "filter_taps": 5, "filter": DEFAULT_BAND}, "either 'filter'"),
        ({"band_edges": [100, 150, 700, 800], "filter_taps": 5}, "stay under 750 Hz"),
        ({"smoothing_edges": [55, 50]}, "55, 50 must rise"),
        ({"smoothing_taps": 14}, "an odd number"),
        ({"means": {7: 1}}, "channel 7 both a mean and a deviation"),
        ({"means": {1: 1}, "deviations": {1: 1}}, "channel 1 has a mean.*that has 7, 3"),
        ({"filter": {"type": "biquad", "coefficients": [[1, 0, 0, 1, 0, 1]]}}, "never rings down"),
        ({"ids": ()}, "names 0 LFP channels"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(SpikematchError, match=message):
        Layout(detector([], **options))
