import dataclasses

import numpy as np
import pytest

from engine.artefacts import (
    ARTEFACTS,
    BROAD,
    SHAPE,
    SITE,
    TRIALS,
    hidden_us,
    peaks,
    random_artefacts,
    site_with,
    trials,
)
from engine.synthetic import marker_packets, marker_plan
from spikematch.engine.driver import Driver
from spikematch.engine.events import Match, Notice
from spikematch.engine.rules import BlankingRules, GuardRules, LineRules, Route
from spikematch.neuralynx import build_packets, packet_counts, packet_timestamps
from spikematch.units import Shape, Unit


@pytest.mark.parametrize("tau_ms", [0.2, 0.5, 1, 2])
@pytest.mark.parametrize("form", ARTEFACTS)
def test_an_artefact_never_matches(form, tau_ms):
    assert len(peaks(trials(ARTEFACTS[form](tau_ms)))) == 0


@pytest.mark.parametrize("tau_ms", [0.2, 0.5, 1, 2])
@pytest.mark.parametrize("form", ["step", "plateau", "biphasic"])
def test_a_spike_on_the_tail_is_matched(form, tau_ms):
    found = peaks(trials(ARTEFACTS[form](tau_ms), spike_after=48))
    assert len(found) >= 0.95 * TRIALS
    assert np.all(np.abs(found - 48) <= 1)


@pytest.mark.parametrize(("size_uv", "most_us"), [(150, 250), (300, 30), (600, 30)])
@pytest.mark.parametrize(("form", "after"), [("step", 128), ("plateau", 80), ("biphasic", 52)])
def test_a_large_spike_on_the_tail_does_not_hide_its_electrode(form, after, size_uv, most_us):
    """At 150 µV, its edge on a weak wire is now and then not steep enough."""
    artefact, site = ARTEFACTS[form](1), site_with(BROAD * size_uv)
    counts = trials(artefact, after, BROAD * size_uv)
    assert np.sum(np.abs(peaks(counts, site) - after) <= 1) >= 0.95 * TRIALS
    alone_us = hidden_us(trials(artefact), site)
    assert hidden_us(counts, site) < alone_us + most_us
    assert hidden_us(counts, site, arithmetic=1) > alone_us + 600


@pytest.mark.parametrize(("ringing", "field"), [(1, 0), (0, 1), (1, 1)])
def test_ringing_and_fields_are_not_put_down_to_spikes(ringing, field):
    site = site_with(BROAD * 300, np.roll(BROAD, 1, axis=1) * 70)
    counts = trials(random_artefacts(200, ringing, field), count=200)
    assert len(peaks(counts, site)) <= len(peaks(counts, site, arithmetic=1))
    assert hidden_us(counts, site) > 0.98 * hidden_us(counts, site, arithmetic=1)


def test_a_spike_on_a_saturated_wire_never_matches():
    counts = trials(spike_after=48)
    assert len(peaks(counts)) == TRIALS
    counts[..., 3] += 2**23 - 20_000 - counts[..., 3].mean()
    assert len(peaks(counts)) == 0


def test_a_wire_that_was_dead_when_learned_may_stay_on_its_rail():
    counts = trials(spike_after=48)
    counts[..., 3] = 2**23 - 1
    whitener = SITE.whitener.copy()
    whitener[3] = whitener[:, :, 3] = 0
    unit = Unit("TT.1", Shape(SHAPE.waveform_uv * [1, 1, 1, 0], 10))
    assert len(peaks(counts, dataclasses.replace(SITE, units=(unit,), whitener=whitener))) >= TRIALS


@pytest.mark.parametrize(("others", "matches"), [(4, TRIALS), (28, 0)])
def test_a_spike_on_all_channels_never_matches(others, matches):
    counts = trials(spike_after=48)
    counts[..., 4 : 4 + others] = counts[..., :1]
    assert len(peaks(counts)) == matches


def feed(blanking, packets, armed=False):
    driver = Driver(GuardRules(LineRules(min_interval_us=0), blanking=blanking))
    driver.load(marker_plan(), {"M.0": Route()})
    if armed:
        driver.arm()
    events = driver.feed(packets)
    start_us = int(packet_timestamps(packets)[0])

    def sample(event):
        return round((event.timestamp_us - start_us) * 0.032)

    notices = [e for e in events if isinstance(e, Notice) and e.kind not in ("plan", "armed")]
    matches = [sample(event) for event in events if isinstance(event, Match)]
    return matches, [(sample(notice), notice.kind, notice.detail) for notice in notices]


def test_our_own_pulse_blanks_only_when_there_is_one():
    packets = marker_packets(600, [(100, 0), (140, 0), (400, 0)])
    rules = BlankingRules(after_pulse_us=1000)
    assert feed(rules, packets) == ([100, 140, 400], [])
    matches, notices = feed(rules, packets, armed=True)
    assert matches == [100, 400]
    assert notices[:2] == [(101, "blank", "pulse"), (133, "unblank", "")]


def test_only_the_chosen_input_blanks():
    marked = marker_packets(700, [(110, 0), (310, 0), (600, 0)])
    ttl = np.zeros(700, np.uint32)
    ttl[100:120], ttl[300:320] = 4, 1
    packets = build_packets(packet_timestamps(marked), packet_counts(marked), ttl)
    matches, notices = feed(BlankingRules(ttl_mask=4, after_ttl_us=500), packets)
    assert matches == [310, 600]
    assert notices == [
        (100, "blank", "input"),
        (100, "input", "0x4"),
        (120, "input", "0x0"),
        (136, "unblank", ""),
        (300, "input", "0x1"),
        (320, "input", "0x0"),
    ]


def test_a_fast_clock_on_one_input_does_not_hide_another():
    ttl = np.arange(8000, dtype=np.uint32) % 2
    ttl[6000:6010] |= 2
    quiet = marker_packets(8000)
    _, notices = feed(
        BlankingRules(), build_packets(packet_timestamps(quiet), packet_counts(quiet), ttl)
    )
    assert len(notices) == 202
    assert notices[-2:] == [(6000, "input", "0x2"), (6010, "input", "0x0")]
