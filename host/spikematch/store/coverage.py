"""Which times a box has really watched, and the spikes in them."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from spikematch.engine.events import RESTART_US, Event, Match, Notice
from spikematch.engine.structs import SETTLE_SAMPLES
from spikematch.neuralynx.packets import RawPackets, packet_timestamps
from spikematch.store.clocks import MAX_SLEW_US, AmplifierClock, HostClock
from spikematch.units import EnvelopeSite, UnitSet
from spikematch.units.unit import BAND_SAMPLES


class Span(NamedTuple):
    """It holds every spike that peaked in it. Times are on the common clock."""

    from_us: int
    until_us: int
    spikes: list[tuple[int, str]]


class Stretch(NamedTuple):
    """Packets with none missing, and the matches that they decided."""

    packets: RawPackets
    matches: list[Match]
    follows: bool
    """On from the last."""
    offset_us: int


class Coverage:
    """Show it every event. The packets tell how far those are complete."""

    def __init__(
        self, units: UnitSet | None, clock: AmplifierClock | HostClock, rate_hz: float = 0
    ) -> None:
        self.clock = clock
        self._matches: list[Match] = []
        self._ahead: list[Match] = []  # of their packets
        self._open: list[Match] = []  # until no earlier peak can come
        self._holes: list[list[float]] = []
        self._last_us: int | None = None
        self._whole_us = self._given_us = self._width = self._doubts = self._reach_us = 0
        self._broken = self._skipped = True
        self._rate_hz = rate_hz  # where a graph has no units
        self.expect(units)

    def expect(self, units: UnitSet | None) -> None:
        """A match looks at samples up to `_reach_us` either side of its peak."""
        envelopes = [s for s in (units.sites if units else ()) if isinstance(s, EnvelopeSite)]
        taps = max((site.fir.taps for site in envelopes if site.filter == "cheetah"), default=0)
        self._period_us = 1e6 / (units.rate_hz if units else self._rate_hz)
        self._settle_us = math.ceil(SETTLE_SAMPLES * self._period_us)
        # A FIR is padded to whole bands.
        samples = BAND_SAMPLES * (1 + math.ceil(taps / BAND_SAMPLES))
        self._reach_us = max(self._reach_us, math.ceil(samples * self._period_us))

    def observe(self, events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Match):
                self._matches.append(event)
            elif isinstance(event, Notice):
                self._note(event)

    def doubt(self) -> None:
        """Events or packets were lost. That can touch this `advance` and the next."""
        self._doubts = 2

    def advance(self, blocks: list[RawPackets], wall_us: int) -> tuple[list[Span], list[Stretch]]:
        """Every event of these packets must have been observed."""
        fresh, self._matches = self._matches, []
        waiting = deque(self._ahead + fresh)
        parts = [
            (packets, times_us, _take(waiting, times_us[0], times_us[-1]))
            for packets, times_us in self._unbroken(blocks)
        ]
        if len(waiting) > len(fresh):
            self.doubt()  # the packets of earlier matches never came
        spans: list[Span] = []
        stretches = []
        for place, (packets, times_us, matches) in enumerate(parts, 1):
            follows = self._step(int(times_us[0]), int(times_us[-1]), packets.shape[1])
            if place == len(parts):
                self.clock.hear(int(times_us[-1]), wall_us)
            if self._doubts or (offset_us := self.clock.offset_us) is None:
                self._broken = True
                continue
            self._open += matches
            spans += self._close(int(times_us[-1]) - self._reach_us, offset_us)
            stretches.append(Stretch(packets, matches, follows, offset_us))
        if self._doubts:
            self._doubts, self._broken = self._doubts - 1, True
            waiting = deque(each for each in fresh if each.timestamp_us > (self._last_us or 0))
        self._ahead = list(waiting)
        return spans, stretches

    def _note(self, notice: Notice) -> None:
        time_us, kind, detail = notice
        if kind in ("plan", "track") and time_us:
            self._holes.append([time_us - self._reach_us, time_us + self._reach_us])
        elif kind == "blank" and detail != "artefact":  # which hides only its own channels
            self._holes.append([time_us - self._reach_us, math.inf])
        elif kind == "unblank":
            for hole in self._holes:
                if hole[1] == math.inf:
                    hole[1] = time_us + self._reach_us

    def _unbroken(self, blocks: list[RawPackets]) -> Iterator[tuple[RawPackets, list[int]]]:
        for packets in blocks:
            times_us = packet_timestamps(packets)
            cuts = 1 + np.flatnonzero(~self._is_next(np.diff(times_us)))
            for first, end in pairwise([0, *cuts, len(packets)]):
                yield packets[first:end], times_us[[first, end - 1]].tolist()

    def _is_next(self, step_us: Any) -> Any:
        return abs(step_us - self._period_us) < self._period_us / 2

    def _step(self, first_us: int, last_us: int, width: int) -> bool:
        """Returns whether these packets follow on."""
        before_us, self._last_us = self._last_us, last_us
        if before_us is not None and first_us <= before_us:
            self.clock.restart(before_us, first_us)
            # Of the old clock's holes, only a blank that has not ended goes on.
            old_us = before_us - RESTART_US / 2
            self._holes = [
                [0 if start > old_us else start, end]
                for start, end in self._holes
                if start <= old_us or end == math.inf
            ]
        follows = not self._broken and width == self._width
        follows = follows and bool(self._is_next(first_us - (before_us or 0)))
        if not follows:
            self._whole_us = first_us + self._settle_us + self._reach_us
            self._open, self._skipped = [], True
        self._width, self._broken = width, False
        return follows

    def _close(self, until_us: int, offset_us: int) -> Iterator[Span]:
        for start, end in [*sorted(self._holes), [until_us, -math.inf]]:
            if (stop_us := int(min(start, until_us))) > self._whole_us:
                yield self._span(stop_us, offset_us)
            if start < until_us and (passed_us := int(min(end, until_us))) > self._whole_us:
                self._whole_us, self._skipped = passed_us, True
        self._holes = [hole for hole in self._holes if hole[1] > until_us]
        self._open = [each for each in self._open if each.peak_us >= self._whole_us]

    def _span(self, stop_us: int, offset_us: int) -> Span:
        from_us = self._whole_us + offset_us
        if not self._skipped and abs(from_us - self._given_us) <= 2 * MAX_SLEW_US:
            from_us = self._given_us  # a slewed clock leaves no gap
        spikes = [
            (max(each.peak_us + offset_us, from_us), each.unit)
            for each in self._open
            if self._whole_us <= each.peak_us < stop_us
        ]
        self._whole_us, self._skipped = stop_us, False
        self._given_us = max(stop_us + offset_us, from_us)
        return Span(from_us, self._given_us, spikes)


def _take(waiting: deque[Match], first_us: int, last_us: int) -> list[Match]:
    taken = []
    while waiting and first_us <= waiting[0].timestamp_us <= last_us:
        taken.append(waiting.popleft())
    return taken
