"""A live run's recordings: its own, and those that `learn` asks for."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from spikematch.control.server import Handler, Request
from spikematch.engine.events import Status
from spikematch.errors import SpikematchError, warn
from spikematch.runs.folder import RAW
from spikematch.runs.plugin import Plugin
from spikematch.runs.recorder import Recorder

MAX_ASKED_US = 3_600_000_000


class Recording(Plugin):
    def __init__(self) -> None:
        self._recorders: dict[Path, Recorder] = {}
        self._unsubscribers: dict[Path, Callable[[], None]] = {}
        self._said: set[str] = set()

    def commands(self) -> Mapping[str, Handler]:
        return {"record": self._start_asked, "recording": self._report_asked}

    def open(self, undo: ExitStack) -> None:
        if self.run.settings.record:
            undo.callback(self._close_files)
            self._record(self.run.log.folder.claim(RAW), None)

    def report(self) -> dict[str, Any] | None:
        """Of the run's own."""
        recorder = self._recorders.get(self.run.folder / RAW)
        return recorder.report() if recorder else None

    def step(self, status: Status) -> None:
        for path in [each for each in self._unsubscribers if self._recorders[each].closed]:
            self._unsubscribers.pop(path)()
        self._tell_news()

    def summarise(self, summary: dict[str, Any]) -> None:
        summary |= {"record": self.report(), "tap_lost": self.run.platform.tap_lost}

    def close(self) -> None:
        self._close_files()
        self._tell_news()

    def _close_files(self) -> None:
        for recorder in self._recorders.values():
            recorder.close()
            recorder.join()

    def _record(self, path: Path, max_us: int | None) -> None:
        self._recorders[path] = Recorder(path, None, max_us)
        self._unsubscribers[path] = self.run.subscribe(self._recorders[path])

    def _start_asked(self, request: Request) -> dict[str, Any]:
        path, max_us = request.arguments.get("path"), request.arguments.get("duration_us")
        if not isinstance(path, str) or "\0" in path or not isinstance(max_us, int):
            raise SpikematchError("a recording needs a path and a duration")
        if not 0 < max_us <= MAX_ASKED_US:
            raise SpikematchError("give a duration of up to an hour, or use 'run --record'")
        self._record(Path(path), max_us)
        return {}

    def _report_asked(self, request: Request) -> dict[str, Any]:
        path = Path(str(request.arguments.get("path")))
        if path not in self._recorders:
            raise SpikematchError(f"this run is not recording {path}; it may have been restarted")
        if request.arguments.get("stop"):
            self._recorders[path].close()
        return self._recorders[path].report()

    def _tell_news(self) -> None:
        """Warn of each kind of loss once. The summary has the counts."""
        troubles, own = [], self.report()
        if self.run.platform.tap_lost:
            troubles.append("the host fell behind the stream, so its copy has gaps")
        if own and own["lost"]:
            troubles.append("the disk is too slow for the stream, so the recording has gaps")
        if own and own["error"]:
            troubles.append(f"the recording has stopped, since {own['error']}")
        for trouble in troubles:
            if trouble not in self._said:
                self._said.add(trouble)
                warn(f"{trouble}; matching is not affected")
                self.run.note("record", trouble)
