"""Run a tracker beside a live run, on a thread of its own."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from spikematch.engine.events import Event, Notice
from spikematch.engine.rules import GuardRules
from spikematch.errors import warn
from spikematch.neuralynx.packets import RawPackets
from spikematch.runs.worker import Worker
from spikematch.tracking.update import Step
from spikematch.units import EarlySite, UnitSet, load_units

if TYPE_CHECKING:
    from spikematch.tracking.tracker import Tracker

BACKLOG_BYTES = 12 << 20


def start_tracker(units: UnitSet, rules: GuardRules) -> "Tracker":
    from spikematch.tracking.tracker import Tracker  # it brings SciPy

    if fixed := [site.name for site in units.sites if not isinstance(site, EarlySite)]:
        warn(f"envelopes are not tracked, so on {', '.join(fixed[:8])} only rates are watched")
    return Tracker(units, rules)


class Follower:
    """A subscriber. A tracker that falls behind skips packets, and so only learns more slowly."""

    def __init__(self, units: UnitSet, rules: GuardRules) -> None:
        self._rules = rules
        self._tracker = start_tracker(units, rules)
        self._results: deque[Step | Notice] = deque()
        self._worker = Worker("tracker", BACKLOG_BYTES)
        self._failure_said = False

    def observe(self, events: list[Event]) -> None:
        self._worker.offer(lambda: self._tracker.observe(events))

    def __call__(self, packets: RawPackets) -> None:
        samples = len(packets)
        if not self._worker.offer(partial(self._take, packets, self._results), packets.nbytes):
            self._worker.offer(lambda: self._tracker.skip(samples))

    def restart(self, units_file: Path) -> None:
        """Follow these units instead. Nothing that was meant for the old ones will come out."""
        self._results = deque()
        self._worker.offer(partial(self._restart, units_file))

    def results(self) -> Iterator[Step | Notice]:
        while self._results:
            yield self._results.popleft()
        if self._worker.error and not self._failure_said:
            self._failure_said = True
            warn(f"tracking has stopped ({self._worker.error}); the units stay as they are")

    def close(self) -> None:
        self._worker.close(drop=True)
        self._worker.join()

    def _take(self, packets: RawPackets, results: deque[Step | Notice]) -> None:
        for result in self._tracker.take(packets):
            results.append(result)

    def _restart(self, units_file: Path) -> None:
        self._tracker = start_tracker(load_units(units_file), self._rules)
