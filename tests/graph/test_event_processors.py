"""The C processors of events, against slow models, on the amplifier's clock."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from graph import processor_models as models
from graph.processor_rig import (
    FIRST_US,
    MICROVOLTS,
    STEP_US,
    build,
    examples,
    make,
    packets_of,
    play,
    reader,
    times_of,
)
from spikematch.graph import EVENT, Port, PythonProcessor

SAMPLES = 160
TRAINS = st.sets(st.integers(1, 100), max_size=25).map(
    lambda samples: sorted(n for n in samples if n - 1 not in samples)
)
"""The samples at which one detector fires. It must see the level fall in between."""
HALF_MS = st.integers(0, 12).map(lambda halves: halves / 2)
MODES = {"on time": {}, "delayed": {"delayed_mode": True}}
MODES["detection only"] = {"detection_only_mode": True, "delayed_mode": True}


def scripted(trains, processors, connections, texts=None, samples=SAMPLES, **more):
    """A graph in which `in0`, `in1`... fire at these samples and `it` is watched; its packets."""
    counts, inputs = np.zeros((samples, len(trains)), int), {}
    for i, train in enumerate(trains):
        counts[list(train), i] = 1
        text = texts[i] if texts else "go"
        inputs[f"in{i}"] = make("LevelCrossingDetector", post_detect_block=0, event=text)
    source = reader({f"tt{i}": [i] for i in range(len(trains))})
    rules = [*(f"source.tt{i}=in{i}" for i in range(len(trains))), *connections]
    graph = build({"source": source, **inputs, **processors}, rules, ["it"], **more)
    return graph, packets_of(counts)


def events_of(*arguments, **more):
    return play(*scripted(*arguments, **more))[0].events


def at_once(text, samples):
    return [(text, time, time) for time in times_of(samples)]


def test_event_source_keeps_its_rate_and_repeats_its_choices():
    processor = make("EventSource", events=["a", "b", "c"], rate=300)
    graph, packets = scripted([[]], {"it": processor}, [], samples=2001)
    first, second = (play(graph, packets)[0].events for _ in range(2))
    texts, _, sent = zip(*first, strict=True)
    assert first == second
    assert len(texts) == 300
    assert np.abs(np.array(sent) - FIRST_US - np.arange(1, 301) * 1e6 / 300).max() <= STEP_US
    assert all(70 < texts.count(text) < 130 for text in "abc")


def test_event_source_does_not_make_up_for_a_stall():
    graph, packets = scripted([[]], {"it": make("EventSource", rate=100)}, [])
    [found] = play(graph, packets[:30], packets[130:])
    assert [sent for *_, sent in found.events] == times_of([20, 130, 150])


@examples(10)
@given(TRAINS, TRAINS, st.booleans())
def test_event_converter(one, other, replace):
    processor = make("EventConverter", event_name="x", replace=replace)
    found = events_of([one, other], {"it": processor}, ["in0=it", "in1=it"], "ab")
    first, second = ("x", "x") if replace else ("ax", "bx")
    assert sorted(found) == sorted(at_once(first, one) + at_once(second, other))


def test_event_to_state():
    processors = {"it": make("Event2State", target_event="a")}
    graph, packets = scripted([[3, 7], [5]], processors, ["in0=it", "in1=it"], "ab")
    seen, steps = [], []
    for sample in range(9):
        steps += [packets[sample : sample + 1], lambda: seen.append(graph.get("it.enabled"))]
    for _ in range(2):
        seen.clear()
        assert play(graph, *steps)[0].events == at_once("a", [3, 5, 7])
        assert np.flatnonzero(seen).tolist() == [3, 4, 7, 8]


@examples(20)
@given(st.lists(st.tuples(TRAINS, st.sets(st.integers(0, 24), max_size=4)), min_size=1, max_size=3))
def test_event_sync(slots):
    """Each slot has its events, and the places of those that are not the target."""
    trains, rules, processors = [], [], {"it": make("EventSync", target_event="a!")}
    for i, (train, odd) in enumerate(slots):
        trains += [[n for k, n in enumerate(train) if (k in odd) == b] for b in (False, True)]
        processors[f"both{i}"] = make("EventConverter", event_name="!", replace=False)
        rules += [f"in{2 * i}=both{i}", f"in{2 * i + 1}=both{i}", f"both{i}=it"]
    script = [[(t, k not in odd) for k, t in enumerate(times_of(train))] for train, odd in slots]
    expected = [("a!", time, time) for time in models.synchronised(script, True)]
    assert events_of(trains, processors, rules, "ab" * len(slots)) == expected


def test_event_sync_outlasts_a_slot_that_runs_far_ahead():
    trains, processor = (
        [range(1, 700, 2), range(701, 1400, 2)],
        make("EventSync", target_event="go"),
    )
    found = events_of(trains, {"it": processor}, ["in0=it", "in1=it"], samples=1400)
    assert found == at_once("go", trains[1][:256])


@examples(40)
@given(st.lists(TRAINS, min_size=1, max_size=3), TRAINS, HALF_MS, HALF_MS, HALF_MS, st.data())
def test_event_filter(slots, blockers, sync, block, wait, data):
    """The last detector's event is not the target, and so counts on neither port."""
    count, sync, blockers = len(slots), sync + 0.5, blockers[::3]
    criterion = data.draw(st.integers(1, count))
    options = {"sync_time": sync, "block_duration": block, "block_wait_time": wait}
    processor = make("EventFilter", target_event="go", detection_criterion=criterion, **options)
    rules = [f"in{i}=it.events" for i in (*range(count), count + 1)]
    rules += [f"in{i}=it.blocking events" for i in (count, count + 1)]
    trains, texts = [*slots, blockers, range(1, 100, 3)], [*["go"] * (count + 1), "other"]
    spans = (1000 * ms for ms in (sync, block, wait))
    passed = models.filtered(map(times_of, slots), times_of(blockers), criterion, *spans)
    expected = [("go", time, time + 1000 * wait) for time in passed]
    assert events_of(trains, {"it": processor}, rules, texts) == expected


@examples(20)
@given(TRAINS, TRAINS, HALF_MS, st.booleans(), st.booleans())
def test_event_gate_whichever_of_one_samples_events_comes_first(train, gates, ms, invert, swap):
    gates = sorted({*gates[::3], *train[::4]} - {n + 1 for n in (*gates, *train)})
    trains = [gates, train] if swap else [train, gates]
    rules = [f"in{int(swap)}=it.events", f"in{int(not swap)}=it.gate events"]
    found = events_of(trains, {"it": make("EventGate", window=ms, invert=invert)}, rules)
    passed = models.gated(times_of(train), times_of(gates), 1000 * ms, invert)
    assert found == [("go", time, time) for time in passed]


def delayed(**options):
    return make("EventDelayed", enable_saving=False, **options)


@st.composite
def schedulers(draw, mode):
    """The processor, and its model."""
    delay_ms, period_ms, analysis_ms = (draw(st.integers(0, 9)) for _ in range(3))
    locks, starts = [draw(st.booleans()) for _ in range(2)], draw(st.lists(HALF_MS, max_size=3))
    processor = delayed(
        delayed_range=[delay_ms, delay_ms],
        event_trigger_lockout_time={
            "period": period_ms,
            "detection": locks[0],
            "stimulation": locks[1],
        },
        analysis_lockout_time={"period": analysis_ms, "starting time": starts},
        **MODES[mode],
    )
    spans = 1000 * analysis_ms, [1000 * start for start in starts]
    return processor, models.Scheduler(mode, 1000 * delay_ms, period_ms, *locks, *spans)


@pytest.mark.parametrize("mode", MODES)
@examples(20)
@given(TRAINS, st.data())
def test_event_delayed(mode, train, data):
    processor, model = data.draw(schedulers(mode))
    for sample, now in enumerate(times_of(range(SAMPLES))):
        model.step(now, sample in train)
    assert events_of([train], {"it": processor}, ["in0=it"]) == model.events


@pytest.mark.parametrize("mode", MODES)
@examples(8)
@given(st.integers(0, 2**32), st.data())
def test_event_delayed_locks_a_detector_out_through_a_shared_state(mode, seed, data):
    processor, scheduler = data.draw(schedulers(mode))
    counts = np.random.default_rng(seed).integers(-2000, 2000, (2 * SAMPLES, 1))
    ripples = make("RippleDetector", threshold_dev=1.5, smooth_time=0.01, analysis_lockout_time=1)
    graph = build(
        {"source": reader({"tt": [0]}), "ripples": ripples, "it": processor},
        ["source=ripples", "ripples.events=it"],
        ["it"],
        [["it.analysis enabled", "ripples.detection enabled"]],
    )
    detector, enabled = models.Surge(1.5, 20, 2), True
    for now, power in zip(times_of(range(len(counts))), (counts * MICROVOLTS) ** 2, strict=True):
        scheduler.step(now, detector.take([now], power, enabled))
        enabled = scheduler.analysing(now)
    assert scheduler.events
    assert play(graph, packets_of(counts))[0].events == scheduler.events


def spaced(period_ms, **options):
    lockouts = {"event_trigger_lockout_time": {"period": period_ms}}
    return delayed(delayed_mode=True, analysis_lockout_time={"period": 0}, **lockouts, **options)


def test_delays_are_whole_milliseconds_over_all_of_the_range():
    processors = {"it": spaced(0, delayed_range=[2, 4])}
    found = events_of([range(1, 3000, 10)], processors, ["in0=it"], samples=3000)
    delays = Counter(sent - time for text, time, sent in found if text == "d")
    assert delays.keys() == {2000, 3000, 4000}
    assert min(delays.values()) > 70


def test_stimuli_that_fall_due_in_a_gap_still_keep_the_lockout():
    graph, packets = scripted([[1, 21]], {"it": spaced(5, delayed_range=[20, 20])}, ["in0=it"])
    [found] = play(graph, packets[:30], packets[100:])
    assert [text for text, *_ in found.events] == ["r", "r", "d"]


def test_a_change_to_detection_only_cancels_the_stimuli_that_wait():
    graph, packets = scripted([[1]], {"it": spaced(5, delayed_range=[20, 20])}, ["in0=it"])
    steps = packets[:30], lambda: graph.set("it.detection only mode", True), packets[30:]
    assert play(graph, *steps)[0].events == at_once("r", [1])


def test_no_stimulus_is_given_whose_analysis_lockouts_cannot_be_held():
    processor = delayed(
        event_trigger_lockout_time={"stimulation": False},
        analysis_lockout_time={"starting time": [1000] * 16},
    )
    train = range(1, 100, 2)
    assert events_of([train], {"it": processor}, ["in0=it"]) == at_once("o", train[:16])


class Laggard(PythonProcessor):
    """A replay calls it after each block, so its events are late by the rest of that."""

    inputs = outputs = (Port("events", EVENT),)

    def describe(self, inputs):
        return {"events": inputs["events"][0]}

    def process(self, port, slot, packets):
        self.announce("events", "go", packets["hardware_ts"][0])


@pytest.mark.parametrize(
    ("processor", "ports", "punctual"),
    [
        (make("EventFilter", target_event="go"), ["events", "blocking events"], 13),
        (make("EventGate", invert=True), ["events", "gate events"], 10),
        (spaced(0, delayed_range=[5, 5]), ["events"], 10),
        (spaced(0, delayed_range=[60, 60]), ["events"], 130),
    ],
)
def test_holding_a_late_event_does_not_hide_its_lateness(processor, ports, punctual):
    """The guard judges by `origin_ns`, which is when the event would have come."""
    rules = ["in0=slow", f"slow=it.{ports[0]}", *(f"in1=it.{port}" for port in ports[1:])]
    processors = {"slow": make("Laggard"), "it": processor}
    graph, packets = scripted([[10], []], processors, rules, classes=[Laggard])
    [found] = play(graph, packets[:100], packets[100:])
    assert found.packets[-1]["origin_ns"] == 1000 * STEP_US * punctual
