"""Slow work, kept off the thread that gives the heartbeat."""

import threading
from collections import deque
from collections.abc import Callable


class Worker:
    """Does jobs in order on a thread of its own, with a bounded backlog."""

    def __init__(self, name: str, backlog_bytes: int) -> None:
        self.error: Exception | None = None
        """What a job raised. No later job is done."""
        self._room_bytes = backlog_bytes
        self._jobs: deque[tuple[Callable[[], None], int]] = deque()
        self._changed = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def offer(self, job: Callable[[], None], size_bytes: int = 0) -> bool:
        """Never waits. Returns whether there was room for a job that holds this much memory."""
        with self._changed:
            if self._closing or size_bytes > self._room_bytes:
                return False
            self._room_bytes -= size_bytes
            self._jobs.append((job, size_bytes))
            self._changed.notify()
        return True

    def close(self, *, drop: bool = False) -> None:
        """Take no more jobs. Those that wait are still done, unless they are dropped."""
        with self._changed:
            self._closing = True
            if drop:
                self._jobs.clear()
            self._changed.notify()

    @property
    def finished(self) -> bool:
        return not self._thread.is_alive()

    def join(self, timeout_s: float | None = None) -> None:
        self._thread.join(timeout_s)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs or self._closing)
                if not self._jobs:
                    return
                job, size_bytes = self._jobs.popleft()
            try:
                job()
            except Exception as error:
                self.error = error
                self.close(drop=True)
            with self._changed:
                self._room_bytes += size_bytes
