"""The Verilated design, through the real PYNQ driver, against the C engine."""

import numpy as np
import pytest

from engine.scenes import random_scene
from engine.synthetic import marker_packets, marker_plan, restless_packets
from spikematch.engine.events import Match, Notice, Pulse, Refusal
from spikematch.neuralynx import to_old_byte_order
from spikematch.runs import BlankingRules, GuardRules, LineRules, Route


def tables(events):
    """As a run folder has them. Edges of one microsecond may be logged in either order."""
    matches, notices, pulses, refusals = (
        [event for event in events if isinstance(event, kind)]
        for kind in (Match, Notice, Pulse, Refusal)
    )
    return matches, notices, sorted(pulses), sorted(refusals)


def assert_equal(platforms, scenario):
    (expected, expected_status), (found, status) = (
        (tables(scenario(platform)), platform.status()) for platform in platforms
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert ours == theirs
    assert status == expected_status
    return expected


def random_routes(rng, names):
    return {
        name: Route(
            tuple(rng.choice(5, rng.integers(1, 4), replace=False).tolist()),
            int(rng.choice([0, 0, 700, 3001])),
            int(rng.choice([1, 1, 3])),
            900,
        )
        for name in names
    }


@pytest.mark.parametrize("seed", range(12))
def test_random_plans_give_the_same_events(both, seed):
    scene = random_scene(seed)
    packets = to_old_byte_order(scene.packets) if seed % 2 else scene.packets
    blanking = BlankingRules(100 * (seed % 3), ttl_mask=1, after_ttl_us=50 * (seed % 4))
    routes = random_routes(np.random.default_rng(seed), scene.plan.unit_names)

    def scenario(platform):
        platform.load(scene.plan, routes)
        platform.arm()
        return platform.feed(packets)

    assert_equal(both(GuardRules(LineRules(200, 9000), blanking=blanking)), scenario)


@pytest.mark.parametrize("seed", range(30, 34))
def test_swaps_and_a_bad_network_give_the_same_events(both, seed):
    scene, other = random_scene(seed, channels=64), random_scene(seed + 50, channels=64)
    rng = np.random.default_rng(seed)
    order = np.arange(len(scene.counts))
    for place in rng.integers(100, len(order) - 100, 6):
        order[place] += rng.choice([-70, -3, -1, 1, 2])
    packets = scene.packets[order]
    packets[rng.integers(len(packets), size=3), rng.integers(82, size=3)] ^= 4
    plans = [scene.plan] * 8 + [other.plan, scene.plan]

    def scenario(platform):
        events = []
        for plan, part in zip(plans, np.array_split(packets, len(plans)), strict=True):
            platform.load(plan, {})
            events += platform.feed(part)
        return events

    assert_equal(both(GuardRules()), scenario)


def test_many_restless_electrodes_give_the_same_blanks(both):
    plans = marker_plan(range(70)), marker_plan(range(95, 0, -1))
    parts = np.split(restless_packets(3000, 96), [60])

    def scenario(platform):
        events = []
        for plan, part in zip(plans, parts, strict=True):
            platform.load(plan, {})
            events += platform.feed(part)
        return events

    _, notices, _, _ = assert_equal(both(GuardRules()), scenario)
    assert sum(notice[1:] == ("hide", "") for notice in notices) >= 2


@pytest.mark.parametrize("seed", range(6))
def test_random_rules_give_the_same_pulses_and_refusals(both, seed):
    rng, plan = np.random.default_rng(seed), marker_plan(range(6))
    lines = {
        line: LineRules(
            int(rng.choice([1, 125, 800])),
            int(rng.choice([0, 125, 2000, 10_000])),
            (int(rng.integers(3, 9)), int(rng.integers(5000, 40_000)))
            if rng.random() < 0.6
            else None,
            int(rng.integers(60)) if rng.random() < 0.3 else None,
        )
        for line in range(5)
    }
    marks = list(zip(rng.integers(70, 8000, 400), rng.integers(6, size=400), strict=True))
    parts, routes = (
        np.array_split(marker_packets(8000, marks), 4),
        random_routes(rng, plan.unit_names),
    )

    def scenario(platform):
        platform.load(plan, routes)
        events = []
        for part in parts:
            platform.arm()
            platform.stimulate(Route((1, 4)))
            events += platform.feed(part)
            platform.disarm()
        return events + platform.poll()

    _, _, pulses, refusals = assert_equal(both(GuardRules(lines=lines)), scenario)
    assert len(pulses) > 20
    assert len({refusal.reason for refusal in refusals}) >= 3
