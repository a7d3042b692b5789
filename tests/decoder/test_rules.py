"""RemoteRepresentation, DecoderRule and HeadDirection, in replayed graphs."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from decoder.rule_rig import ARMS, CM_PER_PIXEL, Script, after_lockout, replay, rig
from decoder.rule_scenes import GROUPS, WELL, burst, decoding, in_ms, stretch
from graph.processor_rig import examples
from spikematch import SpikematchError
from spikematch.decoder.processors.user_rule import DecoderRule
from spikematch.graph import Layout

EXAMPLE = Path(__file__).parents[2] / "examples" / "decoder-rule.py"
BOTH = pytest.mark.parametrize("kind", ["RemoteRepresentation", "DecoderRule"])


def on_the_tip(kind, steps, **options):
    """Either kind fires on three time bins at the end of arm 1, in a window of six."""
    own = {"arm": 1, "tip_bins": 5, "other_threshold": 0.5}
    own = {"function": f"{EXAMPLE}:remote_tip"} if kind == "DecoderRule" else own
    return decoding(kind, steps, **own | options)


def with_function(folder, body, steps, kind="DecoderRule", **options):
    (folder / "own.py").write_text(f"seen = []\ndef rule(window):\n    {body}\n")
    return decoding(kind, steps, function=f"{folder / 'own.py'}:rule", **options)


def fired(graph):
    return in_ms(replay(graph).events.times)


@examples(20)
@given(
    seed=st.integers(0, 999),
    target=st.sampled_from(
        [
            ({"arm": 1}, ARMS["1"], "02"),
            ({"arm": 2, "tip_bins": 6, "others": [1]}, range(35, 41), "1"),
            ({"arm": 2, "tip_bins": 6, "others": []}, range(35, 41), ""),
            ({"bins": ["18-24", 20, 3]}, [3, *range(18, 25)], "2"),
        ]
    ),
    method=st.sampled_from(["posterior", "likelihood"]),
    window=st.sampled_from([6, 1, 11]),
    threshold=st.sampled_from([0.4, 0.21]),
    other=st.sampled_from([0.2, 0.37]),
    tetrodes=st.sampled_from([2, 0, 3]),
    lockout=st.sampled_from([30, 0, 200]),
)
def test_remote_representation_against_the_model(
    seed, target, method, window, threshold, other, tetrodes, lockout
):
    random, (options, bins, others) = np.random.default_rng(seed), target
    places = random.choice([4, 14, 22, 22, 30, 38, 38], 25)
    times_ms = np.flatnonzero(random.random(1400) < 0.3) + 100
    spikes = [(ms, random.choice(GROUPS), places[ms // 60]) for ms in times_ms.tolist()]
    frames = [(ms, 100 + random.choice([0, 0, 33, 35]), 100) for ms in range(1, 1500, 30)]
    options = options | {"method": method, "window": window, "threshold": threshold}
    options |= {"other_threshold": other, "tetrodes": tetrodes, "lockout": lockout, "well": WELL}
    steps = [lambda feed: graph.set("rule.task state", 2), stretch(0, 1500, spikes, frames)]
    graph = decoding("RemoteRepresentation", steps, True, "classifier", task_state=1, **options)
    found, about = replay(graph), Layout(graph).streams["decoder", "decoded", 0].about

    met = {}
    for end, ms in enumerate(in_ms(found.decoded.times), 1):
        if ms < 0:
            continue
        rows = found.decoded.values[end - window : end]
        mean = rows[:, getattr(about, method)].mean(axis=0)
        masses = mean[bins].sum(), max((mean[ARMS[name]].sum() for name in others), default=0)
        sharp = len(set(rows[:, about.sharp].ravel()) - {-1})
        away = CM_PER_PIXEL * ([100, *(x for at, x, _ in frames if at <= ms)][-1] - 100)
        if masses[0] > threshold and masses[1] < other and sharp >= tetrodes and away <= 17:
            met[ms] = (*masses, sharp, away)
    expected, details = after_lockout(list(met), lockout), found.details
    assert in_ms(found.events.times) == in_ms(found.pulses) == expected
    told = details.target_mass, details.other_mass, details.tetrodes, details.distance_cm
    wanted = np.reshape([met[ms] for ms in expected], (-1, 4))
    assert np.transpose(told)[details.announced == 1] == pytest.approx(wanted)


@BOTH
def test_tetrodes_are_counted_and_a_failed_candidate_starts_no_lockout(kind):
    spikes = burst(120, groups=[5], length_ms=120) + burst(210, groups=[0]) + burst(300)
    assert fired(on_the_tip(kind, [stretch(0, 400, spikes)])) == [222]


@BOTH
@pytest.mark.parametrize(("state", "off", "on"), [("enabled", False, True), ("task state", 1, 2)])
def test_a_silent_event_hides_no_trigger(kind, state, off, on):
    steps = [
        stretch(0, 210, burst(120)),
        lambda feed: graph.set(f"rule.{state}", on),
        stretch(210, 400, burst(240)),
    ]
    graph = on_the_tip(kind, steps, **{state: off})
    found = replay(graph)
    assert in_ms(found.events.times) == [258]
    if kind == "RemoteRepresentation":
        assert in_ms(found.details.times) == [138, 258]
        assert found.details.announced.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("state", "value"),
    [
        ("threshold", 0.9),
        ("other threshold", 0.01),
        ("tetrodes", 3),
        ("well distance", 4),
        ("lockout", "0.5 s"),
    ],
)
def test_a_threshold_changed_in_a_run_takes_effect(state, value):
    def part(ms):
        return stretch(ms, ms + 300, burst(ms + 120, groups=[0, 9], length_ms=24))

    steps = [part(0), lambda feed: graph.set(f"rule.{state}", value), part(300)]
    steps += [lambda feed: graph.set(f"rule.{state}", before), part(600)]
    graph = on_the_tip("RemoteRepresentation", steps, well=[110, 100])
    before = graph.get(f"rule.{state}")
    assert fired(graph) == [138, 738]


@BOTH
@pytest.mark.parametrize("camera", [True, False])
def test_nothing_fires_on_a_lost_or_stale_position(kind, camera):
    frames = [(0, *WELL), (330, 0, 0), (600, *WELL), (1500, *WELL)]
    spikes = [spike for ms in (120, 420, 1020, 1320, 1620) for spike in burst(ms)]
    graph = on_the_tip(kind, [stretch(0, 1700, spikes, frames)], camera=camera)
    assert fired(graph) == [138, 1038, 1638]


@BOTH
@pytest.mark.parametrize(("lost", "first"), [(1, 138), (30, 198), (1200, 1374)])
def test_no_window_spans_a_gap(kind, lost, first):
    """Spikes go on while the clock is away. One lost sample is no gap for them."""
    spikes = burst(120, length_ms=1320)
    graph = on_the_tip(kind, [stretch(0, 1400, spikes, lost=range(126, 126 + lost))])
    assert fired(graph)[0] == first


@BOTH
def test_a_restart_empties_the_window_and_does_not_end_the_lockout(kind):
    steps = [stretch(0, 150, burst(120)), stretch(-3000, -2700, burst(-3000, length_ms=300))]
    assert fired(on_the_tip(kind, steps, lockout=10)) == [138, -2952, *range(-2940, -2700, 12)]
    assert fired(on_the_tip(kind, steps)) == [138, -2790]


def test_what_a_function_is_given(tmp_path):
    steps = [stretch(0, 139, burst(120, groups=[0, 9]), [(90, 100, 50, 104, 60)])]
    graph = with_function(tmp_path, "seen.append(window)", steps, window=4, transition="classifier")
    found, about = replay(graph), Layout(graph).streams["decoder", "decoded", 0].about
    window, rows = graph.processor("rule")._function.__globals__["seen"][-1], found.decoded.values
    assert (in_ms([window.time_us]), window.bin, window.xy) == ([138], 4, (102, 55))
    assert (window.spikes.tolist(), window.sharp_groups) == ([0, 0, 2, 2], {0, 9})
    assert np.array_equal(window.posteriors, rows[-4:, about.posterior])
    assert np.array_equal(window.likelihoods, rows[-4:, about.likelihood])
    assert window.state_probabilities.shape == (4, len(window.states)) == (4, 3)
    assert window.mass("1", tip=3) == pytest.approx(window.posteriors[:, 22:25].sum() / 4)
    assert window.mass([22], likelihood=True) == pytest.approx(window.likelihoods[:, 22].mean())
    assert found.events.times == []


def test_a_functions_event_is_as_late_as_its_own_bin(tmp_path):
    causes, sent = {}, []

    class Spied(DecoderRule):
        def process(self, port, slot, packets):
            if port == "decoded":
                packets["origin_ns"] = packets["hardware_ts"] + 7
                causes.update((int(each["hardware_ts"]), each) for each in packets)
            super().process(port, slot, packets)

        def send(self, port, packets):
            sent.extend(packets)

    steps = [stretch(0, 300)]
    replay(with_function(tmp_path, "return True", steps, "Spied", classes=[Spied], lockout=0))
    assert len(sent) > 50
    for event in sent:
        cause = causes[int(event["hardware_ts"])]
        assert (event["origin_ns"], event["source_ts"]) == (cause["origin_ns"], cause["source_ts"])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return window.mass('1')", "type float; return True or False"),
        ("return 1 / 0", "ZeroDivisionError.*own.py, line 3"),
        ("return window.mass('left') > 0", "no arm 'left'"),
        ("return window.mass(1) > 0", "name in quotes"),
        ("window.posteriors[:] = 0", "read-only"),
    ],
)
def test_a_functions_mistake_ends_the_run(tmp_path, body, message):
    with pytest.raises(SpikematchError, match=message):
        replay(with_function(tmp_path, body, [stretch(0, 60)]))


def test_the_example_tells_the_direction_of_a_sweep():
    assert "sweep_outwards" in runpy.run_path(str(EXAMPLE))["__doc__"]
    inwards = [spike for i in range(8) for spike in burst(120 + 6 * i, 23 - i, length_ms=6)]
    outwards = [spike for i in range(8) for spike in burst(420 + 6 * i, 15 + i, length_ms=6)]
    steps = [stretch(0, 600, inwards + outwards)]
    [ms] = fired(decoding("DecoderRule", steps, function=f"{EXAMPLE}:sweep_outwards", window=8))
    assert 420 < ms < 480


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either 'arm' or 'bins'"),
        ({"arm": 1, "bins": [3]}, "either 'arm' or 'bins'"),
        ({"bins": [3], "tip_bins": 1}, "those of an arm"),
        ({"arm": 3}, "no arm '3'"),
        ({"arm": 1, "others": [4]}, "no arm '4'"),
        ({"arm": 1, "others": [1]}, "all target"),
        ({"arm": 1, "tip_bins": 13}, "give 1 to 12"),
        ({"bins": [10]}, "no bin 10"),
        ({"bins": [41]}, "no bin 41"),
        ({"arm": 1, "threshold": 40}, "not from 0 to 1"),
        ({"arm": 1, "well": WELL, "camera": False}, "needs its position input"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(SpikematchError, match=message):
        Layout(decoding("RemoteRepresentation", [], **options))


WELLS = [[20, 100], [100, 20]]
"""From (100, 100), at 180 and 90 degrees."""


def looking(times_ms, degrees, x=100, half_length=5):
    """Frames, and a clock that is just enough to keep the stream alive."""
    way = half_length * np.exp(-1j * np.radians(degrees)) * np.ones(len(times_ms))
    leds = np.column_stack([x - way.real, 100 - way.imag, x + way.real, 100 + way.imag])

    def step(feed):
        feed.frames(1000 * np.array(times_ms), leds, 0, 0.5)
        feed.lfp(1000 * np.arange(times_ms[0], times_ms[-1] + 1, 10))

    return step


def head(steps, **options):
    options = {"wells": WELLS} | {name.replace("_", " "): each for name, each in options.items()}
    source = Script(steps, lfp_rate_hz=100)
    return rig(source, "HeadDirection", options, {"position": "place"}, ["events", "details"])


@examples(20)
@given(
    seed=st.integers(0, 999),
    duration_ms=st.sampled_from([300, 0, 95]),
    steadiness=st.sampled_from([8, 20]),
    tolerance=st.sampled_from([6, 30]),
    reverse=st.booleans(),
    lockout_ms=st.sampled_from([0, 500]),
)
def test_head_direction_against_the_model(
    seed, duration_ms, steadiness, tolerance, reverse, lockout_ms
):
    random = np.random.default_rng(seed)
    times = 1000 + np.cumsum(random.choice([30, 30, 40], 300))
    degrees = np.repeat(random.choice([180, 90, 0, -90, 170], 15), 20) + random.normal(0, 2, 300)
    x = np.repeat(random.choice([100, 110, 140], 10), 30)
    options = {"duration": f"{duration_ms} ms", "steadiness": steadiness, "tolerance": tolerance}
    options |= {"reversed": reverse, "lockout": lockout_ms / 1000, "well": WELL}
    found = replay(head([looking(times, degrees, x)], **options))

    met, ways = {}, np.exp(1j * np.radians(degrees)) * (-1 if reverse else 1)
    for now in np.flatnonzero(times >= times[0] + duration_ms):
        held = ways[np.flatnonzero(times <= times[now] - duration_ms)[-1] : now + 1]
        spread = np.abs(np.angle(held[:, None] / held, deg=True)).max()
        bearings = np.array([complex(wx - x[now], 100 - wy) for wx, wy in WELLS])
        off = np.abs(np.angle(bearings / ways[now], deg=True))
        if spread <= steadiness and off.min() <= tolerance and (x[now] - 100) * CM_PER_PIXEL <= 17:
            met[1000 * times[now]] = off.argmin(), np.angle(ways[now], deg=True), spread
    expected, details = after_lockout(list(met), 1000 * lockout_ms), found.details
    assert found.events.times == details.times == expected
    wanted = np.reshape([met[time] for time in expected], (-1, 3))
    assert np.transpose([details.well, details.angle, details.spread]) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("between", "then_ms", "expected_ms"),
    [
        ([], 6500, 7000),
        ([looking([6500], 180, half_length=0)], 6600, 8600),
        ([lambda feed: feed.frames(6_500_000, [0, 0, 0, 0])], 6600, 8600),
        ([], 7000, 9000),
        ([], 1000, 3000),
    ],
    ids=["unbroken", "one LED", "lost", "gap", "restart"],
)
def test_a_hold_must_be_unbroken(between, then_ms, expected_ms):
    steps = [looking(range(5000, 6500, 100), 179), *between]
    found = replay(head([*steps, looking(range(then_ms, then_ms + 3000, 100), -179)]))
    assert found.events.times == [1000 * expected_ms]


@pytest.mark.parametrize(
    ("state", "value"),
    [("tolerance", 10), ("steadiness", 10), ("duration", 2), ("well distance", 17)],
)
def test_a_head_threshold_changed_in_a_run_takes_effect(state, value):
    strict = {"tolerance": 1, "steadiness": 1, "duration": 20, "well distance": 1}[state]
    steps = [looking(range(ms, ms + 3000, 100), [93, 95] * 15) for ms in (1000, 4000)]
    steps.insert(1, lambda feed: graph.set(f"rule.{state}", value))
    graph = head(steps, well=[110, 100], **{state: strict})
    assert replay(graph).events.times == [4_000_000]


def test_one_led_faces_nothing():
    steps = [looking(range(1000, 4000, 100), 0, half_length=0)]
    assert replay(head(steps, tolerance=180)).details.times == []
