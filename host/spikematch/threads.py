"""Work in the background. These are daemon threads: a pool's would hold up the exit if stuck."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


def start_thread(name: str, work: Callable[..., object], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=work, name=name, args=arguments, daemon=True)
    thread.start()
    return thread


def in_thread(name: str, work: Callable[..., object], *arguments: Any) -> Future[Any]:
    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work(*arguments))
            except Exception as error:
                future.set_exception(error)

    future = Future[Any]()
    start_thread(name, run)
    return future


class Repeater(threading.Thread):
    """Calls `step` from `start` until `close`. A step may return the seconds to wait after it."""

    def __init__(self, name: str, step: Callable[[], float | None]) -> None:
        super().__init__(name=name, daemon=True)
        self.closing, self._step, self._woken = False, step, threading.Event()

    def run(self) -> None:
        while not self.closing:
            if (wait_s := self._step()) and self._woken.wait(wait_s):
                self._woken.clear()

    def wake(self) -> None:
        self._woken.set()

    def close(self) -> None:
        self.closing = True
        self.wake()
        self.join()


class Worker:
    """Does slow jobs in order, with a bounded backlog, off the thread that gives the heartbeat."""

    def __init__(self, name: str, backlog_bytes: int) -> None:
        self.error: Exception | None = None
        """What a job raised. No later job is done."""
        self._room_bytes = backlog_bytes
        self._jobs: deque[tuple[Callable[[], None], int]] = deque()
        self._changed = threading.Condition()
        self._closing = False
        self._thread = start_thread(name, self._work)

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
