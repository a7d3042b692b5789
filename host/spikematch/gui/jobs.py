"""Slow work, one piece at a time, with its progress on every page."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from spikematch.errors import SpikematchError


class Jobs:
    def __init__(self) -> None:
        self.current: dict[str, Any] | None = None
        self._lock, self._cancelled = threading.Lock(), False

    @contextmanager
    def doing(self, what: str) -> Iterator[None]:
        if not self._lock.acquire(timeout=1):
            raise SpikematchError("other work is going on; wait for it to end")
        try:
            self._cancelled = False
            self.tell(what)
            yield
        finally:
            self.current = None
            self._lock.release()

    def cancel(self) -> None:
        """It ends when it next tells of its progress."""
        self._cancelled = True

    def tell(self, what: str, share: float | None = None) -> None:
        if self._cancelled:
            raise SpikematchError("it was cancelled")
        self.current = {"what": what, "share": share}
