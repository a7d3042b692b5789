"""Queries on the live stream. Each system's bins are scored as they come, and added up."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any

from spikematch.engine.bits import Words
from spikematch.errors import SpikematchError
from spikematch.store.bits import Overlap, Pattern
from spikematch.store.queries import Hit, Query, Stretch, resolve
from spikematch.store.roster import Roster, UnknownError

MAX_LEAD_BINS = 10_000
"""By which one system may be ahead of another."""


class Tally:
    """A window is judged once every system has given every bin of it, so a gap never hits."""

    def __init__(self, query: Query, bin_us: int, systems: int, wanted: int) -> None:
        self._query, self._bin_us, self._systems, self._wanted = query, bin_us, systems, wanted
        self._open: dict[int, list[int]] = {}  # by bin: systems so far, spikes, shared
        self._window: deque[int] = deque()
        self._seen, self._newest, self.free_us = 0, -1, 0

    def add(self, first: int, spikes: list[int], shared: list[int]) -> list[Hit]:
        hits = []
        for bin, common in enumerate(shared, first):
            sums = self._open.setdefault(bin, [0, 0, 0])
            sums[2] += common
            if bin - first < len(spikes):
                sums[0] += 1
                sums[1] += spikes[bin - first]
                if sums[0] == self._systems:
                    hits += self._judge(bin, *self._open.pop(bin)[1:])
        if len(self._open) > 2 * (room := MAX_LEAD_BINS + self._query.bins):
            self._open = {bin: self._open[bin] for bin in sorted(self._open)[-room:]}
        return hits

    def _judge(self, bin: int, spikes: int, shared: Any) -> list[Hit]:
        if bin != self._newest + 1:
            self._window, self._seen = deque(), 0
        self._newest = bin
        self._window.append(spikes)
        self._seen += spikes
        if len(self._window) < self._query.bins:
            return []
        seen: Any = self._seen
        self._seen -= self._window.popleft()
        value, is_hit = self._query.judge(Overlap(shared, seen, self._wanted))
        if not is_hit or (time_us := (bin + 1) * self._bin_us) < self.free_us:
            return []
        self.free_us = time_us + self._query.lockout_us
        return [Hit(self._query.name, time_us, float(value))]


class Watch:
    """One query. It waits for the systems and neurons that it names."""

    def __init__(self, query: Query, bin_us: int, tell: Callable[[Hit], None]) -> None:
        self.query, self._bin_us, self._tell = query, bin_us, tell
        self.waiting_for = "it has not been looked at"
        self._lock = threading.Lock()
        self._parts: dict[str, Pattern] = {}
        self._tally = Tally(query, bin_us, 0, 0)

    def settle(self, roster: Roster, stretch: Stretch) -> None:
        """At the start, and when systems or neurons have come. It raises for a hopeless query."""
        try:
            parts = {system.name: part for system, part in resolve(self.query, roster, stretch)}
        except SpikematchError as error:
            # One that is in force goes on with the neurons that it first meant.
            self.waiting_for = "" if self._parts else str(error)
            if not isinstance(error, UnknownError):
                raise SpikematchError(f"{self.query.name}: {error}") from None
            return
        if parts.keys() != self._parts.keys():
            tally = Tally(
                self.query, self._bin_us, len(parts), sum(p.spikes for p in parts.values())
            )
            with self._lock:
                tally.free_us, self._tally, self._parts = self._tally.free_us, tally, parts
            self._share(parts, tally)
        self.waiting_for = ""

    def see(self, system: str, first_bin: int, rows: Words) -> None:
        with self._lock:
            part, tally = self._parts.get(system), self._tally
        if part:
            self.count(tally, first_bin, *(each.tolist() for each in part.contribute(rows)))

    def count(self, tally: Tally, first_bin: int, spikes: list[int], shared: list[int]) -> None:
        with self._lock:
            if tally is self._tally:
                for hit in tally.add(first_bin, spikes, shared):
                    self._tell(hit)

    def _share(self, parts: dict[str, Pattern], tally: Tally) -> None:
        """For a store whose systems are not all in this process."""
