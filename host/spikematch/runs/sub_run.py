"""An experiment within a live run. It has a run folder of its own, and the guard carries on."""

from collections.abc import Callable
from dataclasses import replace

from spikematch.engine.events import Event, Notice, Status
from spikematch.runs.run_log import RunLog

STEP_S = 0.01
COUNTS = (
    *("packets", "lost", "invalid", "duplicates", "reordered", "pauses", "restarts", "foreign"),
    *("matches", "pulses", "refusals", "events_lost"),
)

Follow = Callable[[Status, list[Event]], None]
"""Is called at each step, with every event up to the status."""
End = Callable[[], None]
"""Is called if the run ends first."""


class Chapter:
    def __init__(self, run_log: RunLog, status: Status, follow: Follow, end: End) -> None:
        self.run_log, self.end, self._first, self._follow = run_log, end, status, follow
        self._unseen: list[Event] = []
        self.run_log.begin(self._own(status))
        self.record([Notice(status.timestamp_us, "plan", "in force already")])

    def record(self, events: list[Event]) -> None:
        # The steps of tracking are in the whole run's folder alone.
        events = [e for e in events if not (isinstance(e, Notice) and e.kind == "track")]
        self._unseen += events
        self.run_log.record(events)

    def step(self, status: Status) -> None:
        events, self._unseen = self._unseen, []
        self._follow(self._own(status), events)

    def write_summary(self, status: Status) -> None:
        self.run_log.write_summary(self._own(status))

    def _own(self, status: Status) -> Status:
        since = {name: getattr(status, name) - getattr(self._first, name) for name in COUNTS}
        return replace(status, **since)
