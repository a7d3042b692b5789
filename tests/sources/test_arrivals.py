"""How late a block is, judged from its arrival alone."""

import numpy as np
import pytest

from graph.sources.source_rig import MS
from spikematch.sources.arrivals import ArrivalClock


def lateness_ms(arrivals_ns, block_ns, queued=lambda index: False):
    clock, found = ArrivalClock(), []
    clock.idle(arrivals_ns[0])
    for index, now_ns in enumerate(arrivals_ns):
        if not queued(index):
            clock.idle(now_ns)
        found.append(now_ns - clock.due_ns(index * block_ns, now_ns))
    return np.array(found) / MS


@pytest.mark.parametrize("drift", [-2e-4, 2e-4])
def test_hours_of_drift_and_long_blocks_are_not_lateness(drift):
    count = 3 * 36_000
    jitter_ns = np.random.default_rng(1).uniform(0, 2 * MS, count)
    arrivals_ns = (np.arange(count) * 100 * MS * (1 + drift) + jitter_ns).astype(int).tolist()
    assert lateness_ms(arrivals_ns, 100 * MS).max() < 3


def test_a_backlog_is_late_for_as_long_as_it_lasts():
    on_time = np.arange(3000) * 10 * MS
    draining = np.maximum(on_time, 6000 * MS + (on_time - 5000 * MS) * 0.95) * (
        on_time >= 5000 * MS
    )
    arrivals = np.maximum(on_time, draining).astype(int)
    assert np.array_equal(lateness_ms(arrivals.tolist(), 10 * MS), (arrivals - on_time) / MS)
    standing = (on_time + 300 * MS * (on_time >= 5000 * MS)).tolist()
    assert lateness_ms(standing, 10 * MS, lambda index: index >= 500)[-1] == 300
    assert lateness_ms(standing, 10 * MS)[[600, -1]].tolist() == [300, 0]


def test_a_backlog_at_the_start_is_late():
    clock = ArrivalClock()
    clock.idle(0)
    assert [clock.due_ns(n * 10 * MS, 500 * MS) for n in range(3)] == [0, 10 * MS, 20 * MS]
