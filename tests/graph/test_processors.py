"""The C processors of signals, against slow models."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from graph import processor_models as models
from graph.processor_rig import (
    MICROVOLTS,
    RATE_HZ,
    build,
    examples,
    make,
    packets_of,
    play,
    reader,
    times_of,
)
from spikematch.errors import SpikematchError
from spikematch.graph import MULTICHANNEL, Layout, Port, PythonProcessor
from spikematch.neuralynx.packets import to_old_byte_order

SAMPLES = 240
SEEDS, BATCHES = st.integers(0, 2**32), st.integers(1, 7)
MAPS = st.lists(st.integers(0, 11), min_size=1, max_size=9)


def noise(seed, channels=12, most=2**23):
    return np.random.default_rng(seed).integers(-most, most, (SAMPLES, channels))


def bursty(seed, channels):
    loud = np.random.default_rng(seed + 1).random((SAMPLES, 1)) < 0.1
    return noise(seed, channels, 2000) * np.where(loud, 30, 1)


def whole_packets(rows, size):
    return rows[: len(rows) // size * size]


def through(processor, counts, *ports, batch=1):
    """One processor, behind a reader of every channel."""
    source = reader({"all": list(range(counts.shape[1]))}, batch_size=batch)
    graph = build({"source": source, "it": processor}, ["source=it"], [f"it.{p}" for p in ports])
    return play(graph, packets_of(counts))


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=1e-9, atol=1e-6)


@st.composite
def filters(draw):
    """The option, and what SciPy makes of it."""
    kind = draw(st.sampled_from(["fir", "biquad", "slope"]))
    if kind == "biquad":
        sos = signal.butter(draw(st.integers(1, 5)), [0.1, 0.3], "bandpass", output="sos")
        gain = draw(st.sampled_from([1, -0.3]))
        option = {"coefficients": sos.tolist(), "gain": gain}
        return {"type": kind, **option}, lambda x: gain * signal.sosfilt(sos, x, axis=0)
    if kind == "fir":
        taps = np.random.default_rng(draw(SEEDS)).normal(size=draw(st.integers(1, 40)))
        option = {"coefficients": taps.tolist()}
    else:
        half, order = draw(st.integers(2, 8)), draw(st.integers(1, 3))
        derivative = draw(st.integers(0, order))
        taps = signal.savgol_coeffs(2 * half + 1, order, derivative, pos=2 * half, use="dot")[::-1]
        option = {"windows size": half, "order": order, "derivative order": derivative}
    return {"type": kind, **option}, lambda x: signal.lfilter(taps, 1, x, axis=0)


@examples(30)
@given(SEEDS, st.integers(1, 19), BATCHES, filters())
def test_filters_equal_scipy(seed, channels, batch, chosen):
    (option, apply), counts = chosen, noise(seed, channels)
    [found] = through(make("MultiChannelFilter", filter=option), counts, "data", batch=batch)
    assert_close(found.values, whole_packets(apply(counts * MICROVOLTS), batch))
    assert found.times == times_of(whole_packets(range(SAMPLES), batch))
    assert set(found.sizes) == {batch}


def test_a_rising_signal_has_a_positive_slope():
    ramp = 64 * np.arange(SAMPLES)[:, None]
    [found] = through(make("MultiChannelFilter", filter={"type": "slope"}), ramp, "data")
    assert_allclose(found.values[9:], 1, rtol=1e-6)


def test_a_biquad_gives_exact_silence_for_silence():
    """Anything less would cross a level of 0, on a channel that is not connected."""
    counts = np.zeros((4000, 2), int)
    counts[0, 1] = 2**22
    band = {"band": [200, 600], "order": 2}
    [found] = through(make("MultiChannelFilter", filter=band), counts, "data", batch=100)
    assert not found.values[:, 0].any()
    assert found.values[:100, 1].all()
    assert not found.values[-100:].any()


@examples(12)
@given(
    SEEDS,
    BATCHES,
    st.tuples(filters(), filters()),
    st.lists(
        st.tuples(MAPS, st.integers(0, 1), st.integers(1, 2), st.sampled_from([1, 5])),
        min_size=2,
        max_size=6,
    ),
)
def test_parallel_pipelines_share_nodes_and_give_what_each_would_alone(seed, batch, two, pipelines):
    ports = {f"tt{i}": channels for i, (channels, *_) in enumerate(pipelines)}
    processors, connections = {"source": reader(ports, batch_size=batch)}, []
    for i, (_, which, factor, size) in enumerate(pipelines):
        processors[f"filter{i}"] = make("MultiChannelFilter", filter=two[which][0])
        processors[f"thin{i}"] = make("Rebuffer", downsample_factor=factor, buffer_size=size)
        connections += [f"source.tt{i}=filter{i}", f"filter{i}=thin{i}"]
    graph = build(processors, connections, [f"thin{i}" for i in range(len(pipelines))])
    counts = noise(seed)
    results = play(graph, packets_of(counts))
    for found, (channels, which, factor, size) in zip(results, pipelines, strict=True):
        alone = two[which][1](whole_packets(counts, batch)[:, channels] * MICROVOLTS)
        assert_close(found.values, whole_packets(alone[::factor], size))

    kinds = Counter(node.kind for node in Layout(graph).schedule.nodes)
    distinct = {(str(two[which][0]), factor, size) for _, which, factor, size in pipelines}
    assert kinds["fir"] + kinds["biquads"] == len({option for option, *_ in distinct})
    assert kinds["regroup"] == 1 + len(distinct)


@examples(12)
@given(SEEDS, BATCHES, st.integers(1, 9), st.integers(0, 12))
def test_rebuffer(seed, batch, factor, size):
    counts, rows = noise(seed, 3), size or max(1, batch // factor)
    processor = make("Rebuffer", downsample_factor=factor, buffer_size=size)
    [found] = through(processor, counts, "data", batch=batch)
    kept = whole_packets(whole_packets(np.arange(SAMPLES), batch)[::factor], rows)
    assert_array_equal(found.values, counts[kept] * MICROVOLTS)
    assert found.times == times_of(kept)
    assert [packet["hardware_ts"] for packet in found.packets] == times_of(kept[::rows])


@pytest.mark.parametrize(("size", "rows"), [("8 ms", 4), ("5 ms", 3), ("4.9 ms", 2)])
def test_rebuffer_rounds_a_time_to_the_nearest_sample(size, rows):
    [found] = through(make("Rebuffer", downsample_factor=4, buffer_size=size), noise(0), "data")
    assert set(found.sizes) == {rows}


@examples(12)
@given(SEEDS, BATCHES, st.lists(MAPS, min_size=1, max_size=4))
def test_distributor(seed, batch, maps):
    """Its input is the second share of a wire, so that the columns do not start at 0."""
    counts, ports = noise(seed), {f"tt{i}": channels for i, channels in enumerate(maps)}
    source = reader({"first": [3, 4], "all": list(range(12))}, batch_size=batch)
    processors = {"source": source, "it": make("Distributor", channelmap=ports)}
    graph = build(processors, ["source.all=it"], [f"it.{port}" for port in ports])
    for found, channels in zip(play(graph, packets_of(counts)), maps, strict=True):
        assert_array_equal(found.values, whole_packets(counts, batch)[:, channels] * MICROVOLTS)


@examples(20)
@given(SEEDS, MAPS, BATCHES, st.none() | st.integers(0, 31), st.sampled_from([0, 1, 50]))
def test_reader_in_both_byte_orders_among_duplicates_and_damage(seed, channels, batch, bit, limit):
    counts, random = noise(seed), np.random.default_rng(seed)
    opened, mask = (0, 0) if bit is None else (random.integers(1, 60), 1 << bit)
    ttl = np.full(SAMPLES, 0xFFFFFFFF ^ mask, np.uint32)
    ttl[opened] = mask
    packets = packets_of(counts, ttl)
    damaged = np.setdiff1d(random.integers(0, SAMPLES, 10), opened)
    packets[damaged, 20] ^= 1
    old = random.random(SAMPLES) < 0.5
    packets[old] = to_old_byte_order(packets[old])
    # Each is now and then followed by itself, or by an earlier one.
    order = [n for i in range(SAMPLES) for n in (i, max(0, i - i % 3))[: 1 + (i % 7 == 0)]]
    trigger = {"enable": bit is not None, "channel": bit or 0}
    source = reader({"tt": channels}, batch_size=batch, npackets=limit, trigger=trigger)
    [found] = play(build({"source": source}, [], ["source"]), packets[order])
    kept = whole_packets(np.setdiff1d(range(opened, SAMPLES), damaged)[: limit or None], batch)
    assert found.times == times_of(kept)
    assert_array_equal(found.values, counts[kept][:, channels] * MICROVOLTS)


def parser(channels, **options):
    source = make("NlxPureReader", nchannels=channels, sample_rate=RATE_HZ)
    processors = {"source": source, "it": make("NlxParser", **options)}
    return build(processors, ["source=it"], ["source", "it.data", "it.ttl"])


@pytest.mark.parametrize("mode", ["none", "asap", "distributed"])
@examples(8)
@given(SEEDS, st.sampled_from([1, 5, 16, 33]), BATCHES, st.sampled_from([0, 40]))
def test_pure_reader_and_parser(mode, seed, channels, batch, opened):
    counts, ttl = noise(seed, channels), 2**31 + 2 * np.arange(SAMPLES)
    ttl[opened] += 1
    lost = np.random.default_rng(seed).integers(0, SAMPLES, (12, 1)) + np.arange(6)
    arrived = np.union1d(np.setdiff1d(range(SAMPLES), lost), [opened])
    packets = packets_of(counts, ttl)[arrived]
    graph = parser(channels, batch_size=batch, gap_fill=mode, trigger={"enabled": bool(opened)})
    words, data, lines = play(graph, to_old_byte_order(packets))
    taken = arrived >= opened
    expected = models.gap_filled(arrived[taken].tolist(), batch, mode)
    assert_array_equal(words.values, packets[taken])
    assert data.times == lines.times == times_of(expected)
    assert_array_equal(data.values, counts[expected] * MICROVOLTS)
    assert_array_equal(lines.values[:, 0], ttl[expected])


def test_pure_reader_counts_packets_of_another_length_as_invalid():
    graph = parser(4)
    words, *_ = play(graph, packets_of(noise(0, 5)), packets_of(noise(0, 3)))
    assert not words.packets
    assert graph.get("source.n_invalid") == graph.get("it.n_invalid") == 2 * SAMPLES


@examples(12)
@given(SEEDS, st.integers(1, 4), BATCHES, st.integers(4, 200), st.none() | st.integers(1, 6))
def test_running_stats(seed, channels, batch, quarters, zscore):
    counts, samples = bursty(seed, channels), quarters / 4
    outlier = {"protection": zscore is not None, "zscore": zscore or 6, "half life": 3}
    processor = make("RunningStats", integration_time=samples / RATE_HZ, outlier=outlier)
    [found] = through(processor, counts, "data", batch=batch)
    values = whole_packets(counts[:, 0], batch) * MICROVOLTS
    assert_close(found.values[:, :2], list(models.running_stats(values, samples, zscore, 3)))
    assert not found.values[:, 2:].any()


def assert_surge(model, detections, text, events, statistics, rows, factor=1):
    expected = np.reshape(whole_packets(model.statistics[::factor], rows), (-1, 3))
    assert [event[:2] for event in events.events] == [(text, time) for time in detections]
    assert statistics.times == expected[:, 0].tolist()
    assert_close(statistics.values, expected[:, 1:])
    assert set(statistics.sizes) <= {rows}


@examples(20)
@given(SEEDS, st.integers(1, 5), BATCHES, st.booleans(), st.integers(1, 9), st.integers(1, 3))
def test_ripple_detector(seed, channels, batch, power, lockout_ms, factor):
    counts, model = bursty(seed, channels), models.Surge(2, 40.5, 2 * lockout_ms)
    processor = make(
        "RippleDetector",
        threshold_dev=2,
        smooth_time="20.25 ms",
        analysis_lockout_time=lockout_ms,
        use_power=power,
        statistics_buffer_size="5 ms",
        statistics_downsample_factor=factor,
    )
    found = through(processor, counts, "events", "statistics", batch=batch)
    values = ((counts * MICROVOLTS) ** (2 if power else 1)).mean(axis=1)
    batches = whole_packets(np.arange(SAMPLES), batch).reshape(-1, batch)
    detections = [time for own in batches for time in model.take(times_of(own), values[own])]
    assert detections
    assert_surge(model, detections, "ripple", *found, 10 // factor, factor)


class Spoiler(PythonProcessor):
    inputs = outputs = (Port("data", MULTICHANNEL),)

    def describe(self, inputs):
        return {"data": inputs["data"][0]}

    def process(self, port, slot, packets):
        for sample, value in (5, np.nan), (100, np.inf), (110, np.nan):
            packets["values"][packets["serial_number"] == sample] = value
        self.send("data", packets)


def test_values_that_are_not_finite_are_neither_detected_nor_learned():
    counts = 1000 + 100 * (np.arange(SAMPLES)[:, None] % 2)
    counts[200] = 10_000
    processors = {
        "source": reader({"tt": [0]}),
        "spoiler": make("Spoiler"),
        "it": make("RippleDetector", smooth_time="20 ms"),
    }
    graph = build(processors, ["source=spoiler", "spoiler=it"], ["it.events"], classes=[Spoiler])
    [found] = play(graph, packets_of(counts))
    assert [time for _, time, _ in found.events] == times_of([200])


@examples(25)
@given(SEEDS, st.integers(1, 9), BATCHES, st.integers(-2, 2), st.booleans(), st.integers(0, 5))
def test_level_crossing_detector(seed, channels, batch, level, upslope, block):
    """Few values, so that many lie exactly on the level."""
    counts, threshold = noise(seed, channels, 4), level * MICROVOLTS
    options = {"threshold": threshold, "upslope": upslope, "post_detect_block": block}
    [found] = through(make("LevelCrossingDetector", **options), counts, "events", batch=batch)
    values = whole_packets(counts, batch) * MICROVOLTS
    expected = list(models.level_crossings(values, threshold, upslope, block))
    assert found.times == times_of(expected)
    assert [packet["serial_number"] for packet in found.packets] == [n // batch for n in expected]


def test_a_state_is_in_force_from_the_next_packet():
    processors = {"source": reader({"tt": [0]}), "it": make("LevelCrossingDetector", threshold=9)}
    graph, packets = build(processors, ["source=it"], ["it"]), packets_of([[0], [320]] * 4)
    [found] = play(graph, packets[:5], lambda: graph.set("it.threshold", 1), packets[5:])
    assert found.times == times_of([5])


@examples(25)
@given(SEEDS, st.integers(1, 8), BATCHES, st.integers(1, 4), st.booleans(), st.integers(1, 9))
def test_spike_detector(seed, channels, batch, packets, invert, lifetime):
    counts, size = noise(seed, channels, 5), batch * packets
    options = {"invert_signal": invert, "peak_lifetime": lifetime, "buffer_size": size / 2}
    processor = make("SpikeDetector", threshold=2 * MICROVOLTS, **options)
    spikes, events = through(processor, counts, "spikes", "events", batch=batch)
    values = whole_packets(counts, size) * (-MICROVOLTS if invert else MICROVOLTS)
    began, ended, amplitudes = zip(*models.spikes(values, 2 * MICROVOLTS, lifetime), strict=True)
    sizes = np.bincount(np.array(ended) // size, minlength=SAMPLES // size).tolist()
    firsts = times_of(range(0, len(values), size))
    assert (spikes.times, spikes.sizes) == (times_of(began), sizes)
    assert_array_equal(spikes.values, amplitudes)
    assert [packet["hardware_ts"] for packet in spikes.packets] == firsts
    assert [event[:2] for event in events.events] == [
        ("spikes" if n > 1 else "spike", time) for n, time in zip(sizes, firsts, strict=True) if n
    ]


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
def test_the_densest_spikes_fit_their_packets(size):
    counts = np.tile([[6400], [0]], (30, 1))
    processor = make("SpikeDetector", invert_signal=False, buffer_size=size / 2)
    [found] = through(processor, counts, "spikes")
    assert found.times == times_of(range(0, 60, 2))


def multi_unit(tetrodes, bin_ms, **burst):
    names = f"(0-{tetrodes - 1})"
    processors = {
        "source": reader({f"tt{i}": [2 * i, 2 * i + 1] for i in range(tetrodes)}),
        f"spikes{names}": make("SpikeDetector", threshold=20, buffer_size=1, peak_lifetime=2),
        "mua": make("MUAEstimator", bin_size=bin_ms),
        "burst": make("BurstDetector", **burst),
    }
    rules = [f"source.tt{names}=spikes{names}", f"spikes{names}.spikes=mua.spikes.{names}"]
    return build(processors, [*rules, "mua=burst"], ["mua", "burst.events", "burst.statistics"])


@examples(12)
@given(SEEDS, st.integers(2, 5), st.integers(1, 3), st.integers(0, 7))
def test_mua_estimator_and_burst_detector(seed, tetrodes, bin_ms, lockout_ms):
    counts, size = noise(seed, 2 * tetrodes, 2000), 2 * bin_ms
    options = {"smooth_time": "20 ms", "statistics_buffer_size": "6 ms", "threshold_dev": 1.37}
    graph = multi_unit(tetrodes, bin_ms, detection_lockout_time=lockout_ms, **options)
    mua, *bursts = play(graph, packets_of(counts))
    pairs = np.hsplit(-MICROVOLTS * counts, tetrodes)
    ends = np.array([ended for pair in pairs for _, ended, _ in models.spikes(pair, 20, 2)])
    spikes = np.bincount(ends // size, minlength=SAMPLES // size)
    rates, times = spikes / bin_ms * 1000, times_of(range(size - 2, SAMPLES, size))
    assert_close(mua.values, np.column_stack([rates, spikes, np.full(len(rates), bin_ms)]))
    assert mua.times == times
    assert graph.get("mua.MUA") == rates[-1]

    model = models.Surge(1.37, 20 / bin_ms, lockout_ms / bin_ms)
    detections = [t for bin in zip(times, rates, strict=True) for t in model.take(*zip(bin))]
    assert detections
    assert_surge(model, detections, "burst", *bursts, 6 // bin_ms)


def test_the_bin_can_change_during_a_run_to_whole_buffers_only():
    graph, packets = multi_unit(2, 2), packets_of(noise(0, 4, 2000)[:20])
    with pytest.raises(SpikematchError, match="whole number"):
        graph.set("mua.bin size", 2.5)
    mua, *_ = play(graph, packets[:6], lambda: graph.set("mua.bin size", 3), packets[6:])
    assert mua.values[:, 2].tolist() == [2, 2, 3, 3]
