"""A store's hits, on their way to a box's guard."""

import threading
import time
from collections import deque
from collections.abc import Sequence
from functools import partial

from spikematch.engine.events import Event, Pulse, Refusal, Status
from spikematch.engine.rules import Route
from spikematch.platforms.base import Platform
from spikematch.store.box_options import StoreOptions
from spikematch.store.client import keep_trying
from spikematch.store.listener import MAX_WAITING_HITS, Listener
from spikematch.store.queries import Hit, Query

MAX_AT_ONCE = 1000


class Reflex:
    """Hits come on a listener's thread, which rings the `bell`. The run's thread does the rest."""

    def __init__(self, queries: Sequence[Query], options: StoreOptions, key: bytes | None) -> None:
        self.bell = threading.Event()
        self.hits = dict.fromkeys((query.name for query in queries), 0)
        self._lines = {query.name: query.line for query in queries}
        self._timeout_us = options.max_lateness_us
        self._connect = partial(Listener, options.address, queries, key=key, on_hit=self._hear)
        self._listener: Listener | None = None
        self._trouble = ""
        self._last_waiting: dict[str, str] | None = None
        self._closing = threading.Event()
        self._heard: deque[Hit] = deque(maxlen=MAX_WAITING_HITS)
        self._next: list[Hit] = []
        self._armed_at = self._asked_at = self._newest = (-1, 0)
        self._newest_s = 0.0
        self._asked: dict[int, str] = {}
        self._asked_after_us = 0

    @property
    def routes(self) -> dict[str, Route]:
        return {f"the query {name}": Route((line,)) for name, line in self._lines.items()}

    @property
    def waiting(self) -> dict[str, str]:
        """The queries that are not in force, each with its reason."""
        if self._last_waiting is not None:
            return self._last_waiting
        if self._listener:
            return dict(self._listener.waiting)
        return dict.fromkeys(self._lines, self._trouble)

    def start(self) -> None:
        if self._lines:
            threading.Thread(target=self._listen, name="store-queries", daemon=True).start()

    def close(self) -> None:
        self._last_waiting = self.waiting
        self._closing.set()

    def note_arming(self, status: Status) -> None:
        self._armed_at = _place(status)

    def note_stream(self, status: Status) -> None:
        if _place(status) != self._newest:
            self._newest, self._newest_s = _place(status), time.monotonic()

    def name(self, event: Event) -> Event:
        """The guard does not know why the host asked."""
        if (
            isinstance(event, Pulse | Refusal)
            and not event.unit
            and event.timestamp_us > self._asked_after_us
        ):
            return event._replace(unit=self._asked.pop(event.line, ""))
        return event

    def forget(self) -> None:
        """The next stimulus is somebody else's."""
        self._asked = {}

    def react(self, platform: Platform, status: Status, offset_us: int | None) -> list[Refusal]:
        """The events until `status` must have been named. Returns what the guard never sees."""
        self.note_stream(status)
        hits = [self._heard.popleft() for _ in range(min(len(self._heard), MAX_AT_ONCE))]
        for hit in hits:
            self.hits[hit.query] += 1
        hits, self._next = self._next + hits, []
        if not (hits and status.armed):
            return []
        # The stream's clock goes on while no packet comes.
        silent_us = round((time.monotonic() - self._newest_s) * 1e6)
        now_us, refusals = platform.status().timestamp_us, []
        chosen: dict[int, tuple[int, str]] = {}
        for hit in hits:
            line, ended_us = self._lines[hit.query], hit.time_us - (offset_us or 0)
            if offset_us is None or now_us + silent_us - ended_us > self._timeout_us:
                reason = "late"
            elif ended_us > now_us:
                reason = "future"
            elif (status.restarts, ended_us) <= self._armed_at:
                reason = "before_arming"
            elif line in chosen:
                reason = "line_pending"
            elif _place(status) <= self._asked_at:
                self._next.append(hit)  # the engine holds one stimulus, until its next packet
                continue
            else:
                chosen[line] = ended_us, hit.query
                continue
            refusals.append(Refusal(now_us, hit.query, line, reason))
        if chosen:
            self._asked = {line: query for line, (_, query) in chosen.items()}
            self._asked_after_us = now_us
            cause = min(chosen.values())[0], self._timeout_us
            platform.stimulate(Route(tuple(chosen)), cause)
            self._asked_at = _place(platform.status())
        return refusals

    @property
    def is_called(self) -> bool:
        return bool(self._heard or self._next)

    def _hear(self, hit: Hit) -> None:
        self._heard.append(hit)
        self.bell.set()

    def _listen(self) -> None:
        self._listener = keep_trying(
            self._connect, self._closing, partial(setattr, self, "_trouble")
        )
        if self._listener:
            with self._listener:
                self._closing.wait()


def _place(status: Status) -> tuple[int, int]:
    return status.restarts, status.timestamp_us
