"""Collision screens, for the page. The engine conducts them."""

import time
from bisect import bisect_left
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spikematch import control
from spikematch.collision import Protocol
from spikematch.collision.sweeps import BEFORE_US, Sweep, trace_of
from spikematch.control.client import request
from spikematch.errors import SpikematchError
from spikematch.gui.folders import Folders
from spikematch.neuralynx import packet_timestamps
from spikematch.neuralynx.header import HEADER_BYTES
from spikematch.neuralynx.packets import packet_bytes

PATIENCE_S, UNKNOWN_LATENCY_US, MOST_POINTS = 60.0, 24_000, 1500


class Screens:
    def __init__(self, folders: Folders, usual: Mapping[str, Any]) -> None:
        self._folders, self._usual = folders, Protocol().to_options() | dict(usual)
        self.calls: dict[str, Callable[..., Any]] = {
            "usual-screen": lambda: self._usual,
            "screen": self.start,
            "end-screen": lambda: request("end-screen"),
            "screening": self.progress,
        }

    def start(self, options: Mapping[str, Any]) -> None:
        """It begins disarmed."""
        typed = {
            key: value if isinstance(value, list) else str(value)
            for key, value in (self._usual | dict(options)).items()
        }
        if not typed.get("unit"):
            raise SpikematchError("choose at least one unit to screen")
        Protocol.from_options(typed)
        until_s = time.monotonic() + PATIENCE_S
        while request("screen", typed, timeout_s=PATIENCE_S).get("again"):
            if time.monotonic() > until_s:
                raise SpikematchError("the engine is too busy to start a screen; try again")
            time.sleep(0.1)

    def progress(self, unit: str | None = None, site: str | None = None) -> dict[str, Any]:
        found = request("screening", {"unit": unit, "site": site})
        file, trials = Path(found.pop("sweeps")), found["trials"]
        found["readable"] = self._folders.holds(file)
        if trials and found["readable"]:
            latency_us = trials.get("latency_us", UNKNOWN_LATENCY_US)
            span_us = -min(BEFORE_US, latency_us + 5000), latency_us + 6000
            read = _SweepFile(file, control.status())
            trials["span_us"] = span_us
            trials["sweeps"] = {
                kind: [sweep for at in times_us if (sweep := read(at, span_us, found["channel"]))]
                for kind, times_us in trials["stimuli_us"].items()
            }
        return found


class _SweepFile:
    """It is in order of time, and may still be growing."""

    def __init__(self, path: Path, status: Mapping[str, Any]) -> None:
        size, self._rate_hz = packet_bytes(status["channels"]), status["rate_hz"]
        shape = max(0, path.stat().st_size - HEADER_BYTES) // size, size // 4
        self._packets: Any = np.memmap(path, "<u4", "r", HEADER_BYTES, shape) if shape[0] else ()

    def __call__(self, at_us: int, span_us: tuple[float, float], channel: int) -> Any:
        first, last = (
            bisect_left(self._packets, at_us + edge_us, key=lambda p: int(packet_timestamps(p)))
            for edge_us in span_us
        )
        if last - first < 2:
            return None
        sweep = Sweep(at_us, True, np.asarray(self._packets[first:last]))
        times_us, microvolts, _ = trace_of(sweep, channel, self._rate_hz)
        step = 1 + len(times_us) // MOST_POINTS
        return {"ms": (times_us[::step] / 1e3).tolist(), "uv": microvolts[::step].round().tolist()}
