"""Collision screens, for the page. The engine conducts them."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.collision import Protocol
from spikematch.control.client import request
from spikematch.errors import SpikematchError
from spikematch.gui.folders import Folders

TIMEOUT_S = 60.0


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
        until_s = time.monotonic() + TIMEOUT_S
        while request("screen", typed, timeout_s=TIMEOUT_S).get("again"):
            if time.monotonic() > until_s:
                raise SpikematchError("the engine is too busy to start a screen; try again")
            time.sleep(0.1)

    def progress(self, unit: str | None = None, site: str | None = None) -> dict[str, Any]:
        found = request("screening", {"unit": unit, "site": site})
        found["readable"] = self._folders.holds(Path(found.pop("sweeps")))
        for sweeps in (found["trials"] or {}).get("sweeps", {}).values():
            for sweep in sweeps:
                first_ms, last_ms = sweep.pop("span_ms")
                sweep["ms"] = np.linspace(first_ms, last_ms, len(sweep["uv"])).round(3).tolist()
        return found
