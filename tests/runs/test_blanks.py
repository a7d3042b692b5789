"""The log says which units were hidden, from the raw signal to their spans."""

import numpy as np
import pytest

from engine.scenes import random_scene, simultaneous_spikes
from engine.synthetic import (
    marker_packets,
    marker_plan,
    marker_units,
    railed_packets,
    restless_packets,
)
from spikematch import runs
from spikematch.engine import compile_plan, image
from spikematch.engine.driver import Driver
from spikematch.engine.events import Notice
from spikematch.engine.filter_model import filter_stream
from spikematch.engine.native import lib
from spikematch.neuralynx import RAW_MICROVOLTS, RawWriter, build_packets, packet_timestamps
from spikematch.runs import BlankingRules, Blanks, GuardRules
from spikematch.runs.blanks import NEVER, OpenBlank
from spikematch.runs.history import History


def logged(plan, packets, **rules):
    driver = Driver(GuardRules(**rules))
    driver.load(plan, {})
    return [event for event in driver.feed(packets) if isinstance(event, Notice)]


def hidden(notices, names, times_us):
    """[sample, unit]"""
    blanks = Blanks(names)
    blanks.add(notices)
    found = np.zeros((len(times_us), len(names)), bool)
    for column, name in zip(found.T, names, strict=True):
        for first, end in np.searchsorted(times_us, blanks.spans(name)).reshape(-1, 2):
            column[first:end] = True
    return found


def modelled(plan, counts, blanked=None):
    """[sample, channel]"""
    header = np.frombuffer(plan.image, image.HEADER, 1)[0]
    return filter_stream(header, counts, blanked or [False] * len(counts)).hidden


@pytest.mark.parametrize("seed", range(8))
def test_the_spans_are_those_of_the_model(seed):
    scene = random_scene(seed, samples=2000, channels=32)
    times_us = 10**6 + np.arange(2000) * 10**6 // scene.units.rate_hz
    packets = build_packets(times_us, scene.counts, scene.ttl)
    notices = logged(scene.plan, packets, blanking=BlankingRules(ttl_mask=1, after_ttl_us=0))
    wires = modelled(scene.plan, scene.counts, list(scene.ttl & 1 == 1))
    sites = [site for site in scene.units.sites for _ in site.units]
    expected = np.array([wires[:, site.channels].any(axis=1) for site in sites]).T
    assert expected.any()
    assert np.array_equal(hidden(notices, scene.units.names, times_us), expected)


def test_a_ringing_stimulus_on_128_tetrodes_is_logged_exactly():
    rng, plan = np.random.default_rng(0), compile_plan(simultaneous_spikes(128, 4, 1, 512)[0])
    lags, counts = np.arange(250)[:, None], np.zeros((300, 512), np.int32)
    ringing = np.exp(-lags / rng.uniform(3, 16, 512)) * np.cos(lags / rng.uniform(4, 12, 512))
    counts[50:] = ringing * rng.uniform(0, 5000, 512) / RAW_MICROVOLTS
    times_us = packet_timestamps(marker_packets(300))
    notices = logged(plan, build_packets(times_us, counts))
    expected = modelled(plan, counts).reshape(300, 128, 4).any(axis=2)
    assert len(set(expected.sum(axis=0))) > 20
    assert np.array_equal(hidden(notices, plan.unit_names, times_us), expected)


def test_restless_electrodes_cannot_flood_the_log_and_are_never_called_seen():
    plan, packets = marker_plan(range(128)), restless_packets(5000, 128)
    notices, times_us = logged(plan, packets), packet_timestamps(packets)
    windows = np.array([notice.timestamp_us for notice in notices]) >> lib.SM_SITE_WINDOW_BITS
    assert np.bincount(windows).max() <= lib.SM_SITE_WINDOW_EVENTS + 8
    told = hidden(notices, plan.unit_names, times_us)
    assert told[modelled(plan, packets[:, 17:-1].view(np.int32))].all()
    last_window = times_us >> lib.SM_SITE_WINDOW_BITS == windows[-1]
    assert not told[last_window].all()


def test_new_units_in_the_middle_of_a_blank_keep_their_own_spans():
    driver, blanks = Driver(GuardRules()), Blanks(["M.0", "M.1"])
    packets = railed_packets(400, [(100, 400, 0)])
    for channels, part in ((0, 1), packets[:200]), ((1, 0), packets[200:]):
        driver.load(marker_plan(channels), {})
        blanks.add(driver.feed(part), shift_us=5)
    railed_us, swapped_us = packet_timestamps(packets)[[100, 200]] + 5
    assert blanks.spans("M.0") == [[railed_us, swapped_us]]
    assert blanks.spans("M.1") == [[swapped_us, NEVER]]
    blanks.end(2_000_000)
    asked_us = swapped_us - 1, swapped_us, 1_999_999, 2_000_000
    assert [blanks.hides("M.1", time_us) for time_us in asked_us] == [False, True, True, False]


def test_a_run_folder_tells_the_electrodes_apart(tmp_path):
    with RawWriter(tmp_path / "raw.nrd", 32, 32_000) as raw:
        raw.write(railed_packets(400, [(96, 104, 1)]))
    runs.replay(tmp_path / "raw.nrd", units := marker_units((0, 1)), out=tmp_path / "run")
    blanks = Blanks(units)
    blanks.add(History(tmp_path / "run").events())
    assert (blanks.spans("M.0"), blanks.spans("M.1")) == ([], [[1_003_000, 1_003_968]])


def test_a_log_that_names_no_units_hides_them_all():
    blanks = Blanks(["A", "B"])
    blanks.add([Notice(5, "blank", "pulse"), Notice(7, "blank", "input"), Notice(9, "unblank", "")])
    assert blanks.spans("A") == blanks.spans("B") == [[5, 9]]


def test_a_log_that_begins_in_a_blank_is_told_of_it():
    plan, packets = marker_plan((0, 1, 2)), restless_packets(600, 32)
    notices, times_us = logged(plan, packets), packet_timestamps(packets)
    whole = hidden(notices, plan.unit_names, times_us)
    for first in range(0, 600, 7):
        blank, start_us = OpenBlank(), int(times_us[first])
        earlier = [notice for notice in notices if notice.timestamp_us <= start_us]
        for notice in earlier:
            blank.follow(notice)
        later = blank.notices(start_us) + notices[len(earlier) :]
        assert np.array_equal(hidden(later, plan.unit_names, times_us[first:]), whole[first:])


def test_a_gap_gives_its_length():
    packets = np.r_[
        marker_packets(200)[np.r_[:100, 131:200]], marker_packets(9, start_us=4_000_000)
    ]
    gaps_us = [notice.gap_us(32_000) for notice in logged(marker_plan(), packets)]
    assert [gap_us for gap_us in gaps_us if gap_us] == [1000, 4_000_000 - 1_006_218]
