import dataclasses

import numpy as np
import pytest

from scenes import TIME, random_whitener
from spikematch.engine import compile_plan
from spikematch.engine.driver import Driver
from spikematch.engine.events import Match, Notice
from spikematch.engine.rules import BlankingRules, GuardRules, LineRules, Route
from spikematch.engine.scan import scan
from spikematch.learning.noise import draw_noise
from spikematch.learning.rehearsal import raw_counts
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets, packet_counts, packet_timestamps
from spikematch.units import EarlySite, Shape, Unit, UnitSet
from synthetic import marker_packets, marker_plan

TRIALS, PERIOD, ONSET = 60, 800, 100
MS = np.arange(PERIOD - ONSET) / 32
FORM = 0.35 * np.exp(-(((TIME - 8) / 5) ** 2)) - np.exp(-((TIME / 2) ** 2))
SHAPE = Shape(np.outer(FORM, [150, 110, 70, 40]), 10)
SITE = EarlySite(
    "TT",
    (0, 1, 2, 3),
    (Unit("TT.1", SHAPE),),
    whitener=random_whitener(np.random.default_rng(1), 4),
)


def decay(start_ms, tau_ms):
    return np.exp(-(MS - start_ms).clip(0) / tau_ms)


ARTEFACTS = {
    "step": lambda tau: decay(0, tau),
    "plateau": lambda tau: decay(0.2, tau),
    "biphasic": lambda tau: np.select([MS < 0.2, MS < 0.4], [-1, 1], 0.3 * decay(0.4, tau)),
    "two decays": lambda tau: 0.7 * decay(0, tau / 3) + 0.3 * decay(0, tau),
    "ringing": lambda tau: decay(0, tau) * np.cos(2 * np.pi * MS / 1.5),
}


def trials(artefact=None, spike_after=None):
    """Counts [trial, sample, channel], with a 5 mV artefact of either sign on the site's wires."""
    rng = np.random.default_rng(0)
    signal = draw_noise(SITE.whitener, TRIALS * PERIOD, rng).reshape(TRIALS, PERIOD, 4)
    if spike_after is not None:
        signal[:, ONSET + spike_after + TIME] += SHAPE.waveform_uv
    counts = np.zeros((TRIALS, PERIOD, 32))
    counts[..., :4] = raw_counts(signal.reshape(-1, 4), 32000).reshape(signal.shape)
    if artefact is not None:
        sizes = rng.uniform(0.7, 1.1, (TRIALS, 1, 4)) * rng.choice([-1, 1], (TRIALS, 1, 1))
        counts[:, ONSET:, :4] += artefact[:, None] * sizes * 5000 / RAW_MICROVOLTS
    return counts


def peaks(counts, site=SITE):
    found = scan(compile_plan(UnitSet(32000, (site,))), counts.reshape(-1, 32))
    return (found["sample"] - found["age"]) % PERIOD - ONSET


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
