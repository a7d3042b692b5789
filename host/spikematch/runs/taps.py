"""Hand a live platform's packets to whoever wants them."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from spikematch.control.server import Request
from spikematch.errors import SpikematchError, warn
from spikematch.neuralynx.packets import RawPackets
from spikematch.platforms.base import Platform
from spikematch.runs.recorder import Recorder

LONGEST_ASKED_US = 3_600_000_000

Subscriber = Callable[[RawPackets], None]
"""Is shown packets × words, in order. It may keep them, but not change them."""


class Taps:
    """The platform copies packets only while there is a subscriber."""

    def __init__(self) -> None:
        self._subscribers: list[Subscriber] = []
        self._platform: Platform | None = None
        self._recorders: dict[Path, Recorder] = {}
        self._said: set[str] = set()

    def connect(self, platform: Platform) -> None:
        self._platform = platform
        self._switch()

    def subscribe(self, subscriber: Subscriber) -> Callable[[], None]:
        def unsubscribe() -> None:
            with suppress(ValueError):
                self._subscribers.remove(subscriber)
            self._switch()

        if self._platform:
            self._platform.tap(True)  # which may refuse
        self._subscribers.append(subscriber)
        return unsubscribe

    def record(self, path: Path, rate_hz: float | None, most_us: int | None = None) -> None:
        self._recorders[path] = Recorder(path, rate_hz, most_us)
        self.subscribe(self._recorders[path])

    def recorder(self, path: Path) -> Recorder:
        if path not in self._recorders:
            raise SpikematchError(f"this run is not recording {path}; it may have been restarted")
        return self._recorders[path]

    def start_asked_recording(self, request: Request) -> dict[str, Any]:
        path, most_us = request.arguments.get("path"), request.arguments.get("duration_us")
        if not isinstance(path, str) or "\0" in path or not isinstance(most_us, int):
            raise SpikematchError("a recording needs a path and a duration")
        if not 0 < most_us <= LONGEST_ASKED_US:
            raise SpikematchError("give a duration of up to an hour, or use 'run --record'")
        self.record(Path(path), None, most_us)
        return {}

    def report_asked_recording(self, request: Request) -> dict[str, Any]:
        recorder = self.recorder(Path(str(request.arguments.get("path"))))
        if request.arguments.get("stop"):
            recorder.close()
        return recorder.report()

    def deliver(self, blocks: list[RawPackets]) -> None:
        for packets in blocks:
            packets.flags.writeable = False
            for subscriber in list(self._subscribers):
                subscriber(packets)
        for recorder in self._recorders.values():
            if recorder.closed and recorder in self._subscribers:
                self._subscribers.remove(recorder)
                self._switch()

    def news(self, recording: dict[str, Any] | None) -> list[str]:
        """Warn of each kind of loss once, and return the words. The summary has the counts."""
        troubles = []
        if self._platform and self._platform.tap_lost:
            troubles.append("the host fell behind the stream, so its copy has gaps")
        if recording and recording["lost"]:
            troubles.append("the disk is too slow for the stream, so the recording has gaps")
        if recording and recording["error"]:
            troubles.append(f"the recording has stopped, since {recording['error']}")
        news = [trouble for trouble in troubles if trouble not in self._said]
        self._said.update(news)
        for trouble in news:
            warn(f"{trouble}; matching is not affected")
        return news

    def close(self) -> None:
        """Waits for the disk, so the platform should be closed first."""
        for recorder in self._recorders.values():
            recorder.close()
            recorder.join()

    def _switch(self) -> None:
        if self._platform:
            self._platform.tap(bool(self._subscribers))
