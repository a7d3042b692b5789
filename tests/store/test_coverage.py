"""What a box vouches for, and its clocks, with no engine."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from engine.synthetic import marker_packets, marker_units
from spikematch.engine.events import Match
from spikematch.neuralynx import packet_timestamps
from spikematch.store.clocks import AmplifierClock, HostClock
from spikematch.store.coverage import Coverage

PACKETS = marker_packets(2000)
TIMES_US = packet_timestamps(PACKETS)
places = st.sets(st.integers(1, 1998), max_size=30)


@given(st.sets(st.integers(1, 1998), max_size=5), places, places, st.integers(0, 31), st.booleans())
def test_spans_are_the_well_watched_times_however_packets_are_batched(lost, fired, cuts, age, lead):
    kept = np.array(sorted(set(range(2000)) - lost))
    matches = {
        n: Match(TIMES_US[n], "M.0", TIMES_US[n] - 31 * age, 0) for n in sorted(fired - lost)
    }
    coverage, spans, seen, told = Coverage(marker_units(), AmplifierClock(0)), [], set(), 0
    for block in np.split(kept, kept.searchsorted(sorted(cuts))):
        if len(block):
            end = block[-1] + 1 + lead  # events may be ahead of their packets
            coverage.observe([match for n, match in matches.items() if told <= n < end])
            spans, told = spans + coverage.advance([PACKETS[block]], 0)[0], end
    wanted = set()
    for run in np.split(kept, 1 + np.flatnonzero(np.diff(kept) > 1)):
        wanted.update(range(TIMES_US[run[0]] + 2000, TIMES_US[run[-1]] - 1000))
    for span in spans:
        seen.update(range(span.from_us, span.until_us))
    assert seen == wanted
    assert [time_us for span in spans for time_us, _ in span.spikes] == [
        match.peak_us for match in matches.values() if match.peak_us in wanted
    ]


def test_boxes_agree_after_a_restart_though_one_lost_packets():
    clocks = AmplifierClock(0), AmplifierClock(0)
    clocks[0].restart(500_000_000, 0)
    clocks[1].restart(499_990_000, 3000)
    assert [clock.offset_us for clock in clocks] == [540_000_000] * 2


def test_the_host_clock_follows_drift_through_jitter_and_leaves_no_gap():
    random, epoch_us = np.random.default_rng(1), 1_800_000_000_000_000
    coverage, spans = Coverage(marker_units(), HostClock()), []
    for packets in np.split(marker_packets(160_000), 500):
        last_us = int(packet_timestamps(packets[-1]))
        true_us = epoch_us + last_us // 10_000  # 100 ppm
        spans += coverage.advance([packets], last_us + true_us + int(random.exponential(500)))[0]
    assert abs(coverage.clock.offset_us - true_us) < 200
    assert [span.from_us for span in spans[1:]] == [span.until_us for span in spans[:-1]]
    assert spans[-1].until_us - spans[0].from_us > 4_850_000
