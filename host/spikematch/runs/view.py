"""A live run's newest signal and events, kept only while somebody looks."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.control.server import Request
from spikematch.engine.events import Event, Match, Pulse
from spikematch.errors import SpikematchError
from spikematch.neuralynx.packets import MAX_CHANNELS, RawPackets, packet_counts, packet_timestamps
from spikematch.runs.taps import Taps

LAPSE_S, KEPT_BYTES, KEPT_EVENTS = 2.0, 8 << 20, 20_000


class Recent:
    """Numbered blocks, so that each of several watchers can ask for what it has not had."""

    def __init__(self) -> None:
        self.count, self._bytes, self._looked_s = 0, 0, -LAPSE_S
        self._blocks: deque[NDArray[Any]] = deque()

    @property
    def is_watched(self) -> bool:
        return time.monotonic() < self._looked_s + LAPSE_S

    def add(self, block: NDArray[Any]) -> None:
        self._blocks.append(block)
        self.count, self._bytes = self.count + 1, self._bytes + block.nbytes
        while self._bytes > KEPT_BYTES and len(self._blocks) > 1:
            self._bytes -= self._blocks.popleft().nbytes

    def since(self, count: object) -> list[NDArray[Any]]:
        self._looked_s = time.monotonic()
        return _newest(self._blocks, self.count, count)

    def clear(self) -> None:
        self._blocks.clear()
        self._bytes = 0


def _newest(kept: deque[Any], count: int, had: object) -> list[Any]:
    """A watcher that has had nothing starts from now."""
    wanted = min(len(kept), count - had) if isinstance(had, int) else 0
    return [kept[-back] for back in range(wanted, 0, -1)]


class View:
    def __init__(self, taps: Taps) -> None:
        self._taps, self._recent = taps, Recent()
        self._unsubscribe: Callable[[], None] | None = None
        self._events: deque[Match | Pulse] = deque(maxlen=KEPT_EVENTS)
        self._event_count = 0

    def observe(self, events: list[Event]) -> None:
        if self._unsubscribe and not self._recent.is_watched:
            self._unsubscribe()
            self._unsubscribe = None
            self._recent.clear()
            self._events.clear()
        if self._unsubscribe:
            marks = [event for event in events if isinstance(event, Match | Pulse)]
            self._events += marks
            self._event_count += len(marks)

    def look(self, request: Request) -> dict[str, Any]:
        """The timestamps and the chosen channels' counts are attached."""
        channels = request.arguments.get("channels")
        if not (isinstance(channels, list) and 0 < len(channels) <= MAX_CHANNELS) or not all(
            isinstance(each, int) and 0 <= each < MAX_CHANNELS for each in channels
        ):
            raise SpikematchError(f"choose channels from 0 to {MAX_CHANNELS - 1}")
        blocks: list[RawPackets] = self._recent.since(request.arguments.get("blocks"))
        self._unsubscribe = self._unsubscribe or self._taps.subscribe(self._recent.add)
        blocks = [each for each in blocks if packet_counts(each).shape[1] > max(channels)]
        events = _newest(self._events, self._event_count, request.arguments.get("events"))
        return {
            "blocks": self._recent.count,
            "events": self._event_count,
            "matches": [(e.peak_us, e.unit) for e in events if isinstance(e, Match)],
            "pulses": [(e.edge_us, e.line) for e in events if isinstance(e, Pulse)],
            "attachments": [
                b"".join(packet_timestamps(each).tobytes() for each in blocks),
                b"".join(np.take(packet_counts(each), channels, 1).tobytes() for each in blocks),
            ],
        }
