"""The adapter on a stepped clock, with a scripted source and a ring that only takes notes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

from spikematch.errors import SpikematchError
from spikematch.sources import Block, Gap, Source, StreamInfo
from spikematch.sources.adapter import MAX_NOTICES_A_SECOND, Adapter
from spikematch.sources.stream import report_stream

INFO = StreamInfo(2, 25_000, [1.0, 2.0], [(0, 0), (0, 20)], [0, 0])
PERIOD_US, ROWS, BLOCK_US, MAX_LATENESS_US = 40, 25, 1000, 2000


class Put(NamedTuple):
    first: int
    rows: int
    on_time: bool
    """As the guard would judge a spike at its first sample."""


class Rig(Source):
    delay_us, jitter_us = 1000, 1000

    def __init__(self):
        self.now_us, self.room, self.restarts, self.closes = 10**6, True, 0, 0
        self.puts, self.notices, self.info = [], [], INFO
        stream = report_stream(self, INFO)
        self.adapter = Adapter(self, stream, self, self.notices.append, lambda: 1000 * self.now_us)

    def open(self):
        if isinstance(self.info, Exception):
            raise self.info
        return self.info

    def read(self):
        self.now_us += self.wait_us
        if isinstance(self.next, Exception):
            raise self.next
        return self.next

    def close(self):
        self.closes += 1

    def timestamp_us(self, sample):
        return sample * PERIOD_US

    def put(self, first, samples, ttl, arrived_ns, due_ns, allowance_ns):
        age_ns = arrived_ns - due_ns + 1000 * PERIOD_US * (len(samples) - 1)
        if self.room:
            assert ttl is None or ttl.tolist() == list(range(first, first + len(samples)))
            on_time = age_ns <= allowance_ns + 1000 * MAX_LATENESS_US
            self.puts.append(Put(first, len(samples), on_time))
        return self.room

    def restart(self):
        self.restarts += 1

    def give(self, what, wait_us=0):
        self.next, self.wait_us = what, wait_us
        self.adapter.step()

    def play(self, first, blocks, wait_us=BLOCK_US, rows=ROWS):
        """Returns what they put."""
        before = len(self.puts)
        for start in range(first, first + blocks * rows, rows):
            self.give(Block(start, np.zeros((rows, 2)), np.arange(start, start + rows)), wait_us)
        return self.puts[before:]

    @property
    def log(self):
        return [(notice.kind, notice.detail) for notice in self.notices]


def on_time(puts):
    return [put.on_time for put in puts]


def test_a_punctual_stream_is_on_time_once_it_has_shown_its_pace():
    assert on_time(Rig().play(0, 100)) == [False] * 53 + [True] * 47


@pytest.mark.parametrize("wait_us", [10, 500, 900])
def test_a_backlog_at_the_start_is_never_on_time(wait_us):
    rig = Rig()
    assert not any(on_time(rig.play(0, 300, wait_us)))
    assert on_time(rig.play(300 * ROWS, 60))[-1]


def test_a_backlog_after_a_stall_is_late_until_it_has_drained():
    rig = Rig()
    rig.play(0, 100)
    rig.now_us += 50_000
    assert on_time(rig.play(100 * ROWS, 50, 0)) == [False] * 46 + [True] * 4


def test_a_backlog_in_one_long_block_is_late_though_its_end_is_punctual():
    rig = Rig()
    rig.play(0, 100)
    assert on_time(rig.play(100 * ROWS, 1, 20 * BLOCK_US, 20 * ROWS)) == [False]


def test_a_backlog_after_a_leap_forward_is_late():
    rig = Rig()
    rig.play(0, 100)
    assert not any(on_time(rig.play(10**6, 100, 10)))


@pytest.mark.parametrize("ppm", [-500, 500])
def test_clocks_may_drift_though_the_source_is_never_found_empty(ppm):
    rig = Rig()
    assert all(on_time(rig.play(0, 20_000, BLOCK_US * (1 + ppm / 1e6)))[60:])


@pytest.mark.parametrize(
    ("old_first", "new_first", "resumed"),
    [(50_000, 0, 0), (0, 0, 2501), (50_000, 27_498, 27_498), (50_000, 27_499, 52_501)],
)
def test_a_restart_is_a_step_back_of_over_a_second_or_else_a_gap(old_first, new_first, resumed):
    rig = Rig()
    rig.play(old_first, 100)
    puts = rig.play(new_first, 1100)
    assert puts[0].first == resumed
    assert sum(put.rows for put in puts) == new_first + 1100 * ROWS - resumed
    assert puts[-1].on_time
    assert rig.restarts == 1
    cause = f"acquisition restarted: sample {new_first} came in place of {old_first + 2500}"
    assert rig.notices == [((old_first + 2499) * PERIOD_US, "gap", cause)]


def test_the_engine_sees_a_gap_even_if_the_numbers_happen_to_follow_on():
    rig = Rig()
    rig.play(0, 2)
    rig.give(Gap("a cable\nfell\0out"))
    assert [put[:2] for put in rig.play(50, 2)] == [(51, 24), (75, 25)]
    assert rig.log == [("gap", "a cable fell out")]


def test_a_full_ring_is_logged_once_each_time():
    rig = Rig()
    for first, rig.room in enumerate([True, False, False, True, False, True]):
        rig.play(first * ROWS, 1)
    assert [put.first for put in rig.puts] == [0, 75, 125]
    assert [detail.startswith("the ring is full") for _, detail in rig.log] == [True, True]


def test_a_storm_of_gaps_does_not_crowd_the_log():
    rig = Rig()
    for _ in range(2000):
        rig.give(Gap("again"), 1000)
    assert len(rig.notices) == 2 * MAX_NOTICES_A_SECOND


def test_it_reconnects_and_says_once_what_it_waits_for():
    rig = Rig()
    rig.give(ConnectionResetError(104, "Connection reset by peer"))
    for rig.info in SpikematchError("not acquiring"), SpikematchError("not acquiring"), INFO:
        rig.adapter.step()
    assert rig.log == [
        ("gap", "connection failed (Connection reset by peer)"),
        ("amplifier", "waiting to reconnect: not acquiring"),
        ("amplifier", "reconnected"),
    ]
    assert (rig.closes, len(rig.play(0, 1))) == (3, 1)


@pytest.mark.parametrize(
    ("info", "cause"),
    [
        (StreamInfo(3, 25_000), "the channel count changed from 2 to 3"),
        (replace(INFO, rate_hz=25_000.5), "the rate changed from 25000 to 25000.5 Hz"),
        (replace(INFO, microvolts=1.0), "the gain of channel 1 changed"),
        (replace(INFO, shanks=[0, 1]), "the channels moved"),
    ],
)
def test_another_stream_after_a_reconnection_ends_it(info, cause):
    rig = Rig()
    rig.give(ConnectionError())
    rig.info = info
    with pytest.raises(SpikematchError, match=cause):
        rig.adapter.step()


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (np.zeros((5, 2)), "must return a Block"),
        (Block(0, [[0, 0]]), "array of numbers"),
        (Block(0, np.zeros(2)), "array of numbers"),
        (Block(0, np.zeros((2, 2), complex)), "array of numbers"),
        (Block(0, np.zeros((2, 5))), "channel count changed from 2 to 5"),
        (Block(0, np.zeros((8193, 2))), "may hold 8192"),
        (Block(0, np.zeros((5, 2)), np.zeros(4, int)), "one integer for each"),
        (Block(0, np.zeros((5, 2)), np.zeros(5)), "one integer for each"),
        (Block(-1, np.zeros((5, 2))), "not -1"),
        (Block(0.5, np.zeros((5, 2))), "not 0.5"),
    ],
)
def test_a_malformed_block_ends_it(block, cause):
    rig = Rig()
    with pytest.raises(SpikematchError, match=cause):
        rig.give(block)
    assert rig.puts == []


@pytest.mark.parametrize(
    ("info", "cause"),
    [
        (None, "must return a StreamInfo"),
        (StreamInfo(513, 30_000), "channels must be from 1 to 512, not 513"),
        (StreamInfo(2, 30), "rate in Hz"),
        (StreamInfo(2, float("nan")), "rate in Hz"),
        (StreamInfo(2, 30_000, [1.0]), "a number for each of the 2"),
        (StreamInfo(2, 30_000, 0), "over 0"),
        (replace(INFO, positions_um=[0, 1]), "a pair of numbers"),
    ],
)
def test_a_malformed_description_is_refused(info, cause):
    with pytest.raises(SpikematchError, match=cause):
        report_stream(Rig(), info)
