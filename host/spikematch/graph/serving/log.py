"""The server's log: on Falcon's socket, on the screen and in a file."""

import queue
import sys
import threading
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import IO, Any

TIME_FORMAT = "%Y/%m/%d %H:%M:%S %f"
LONGEST_LINE = 2000
MAX_UNWRITTEN = 10_000
MAX_NOTICES_AT_ONCE = 1000
SUBSCRIBES, UNSUBSCRIBES = b"\1", b"\0"


class ServerLog:
    """Any thread may call it, and a stalled terminal or disk holds none of them up."""

    def __init__(self, folder: Path, *, screen: bool, debug: bool) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"spikematch_{datetime.now():%Y%m%d_%H%M%S}.log"
        self._file = self._path.open("a", encoding="utf-8")
        self._outs: list[IO[str]] = [self._file, sys.stderr] if screen else [self._file]
        self._debug, self._lock = debug, threading.Lock()
        self._socket: Any = None
        self._topics: set[bytes] = set()
        self._unwritten: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, daemon=True)
        self._writer.start()

    def publish_on(self, socket: Any) -> None:
        """An XPUB socket, or None."""
        with self._lock:
            self._socket = socket

    def has_subscriber(self, topic: str) -> bool:
        with self._lock:
            self._note_subscriptions()
            return topic.encode() in self._topics

    def __call__(self, level: str, text: str) -> None:
        if level == "DEBUG" and not self._debug:
            return
        frames = [level, f"{datetime.now():{TIME_FORMAT}}", text := _one_line(text)]
        if self._unwritten.qsize() < MAX_UNWRITTEN:
            self._unwritten.put(f"{frames[1]} {level:<7} {text}\n")
        if level == "DEBUG":
            caller = sys._getframe(1)
            frames.append(f"[{Path(caller.f_code.co_filename).name} L: {caller.f_lineno}]")
        elif level == "FATAL":
            frames.pop()
        with self._lock:
            # A send alone may overlook a subscription that came in the last millisecond.
            self._note_subscriptions()
            if self._socket:
                self._socket.send_multipart([frame.encode() for frame in frames])

    def close(self) -> None:
        self._unwritten.put(None)
        self._writer.join(2)

    def _note_subscriptions(self) -> None:
        for _ in range(MAX_NOTICES_AT_ONCE):
            if not (self._socket and self._socket.poll(0)):
                return
            notice = self._socket.recv()
            if notice.startswith(SUBSCRIBES):
                self._topics.add(notice[1:])
            elif notice.startswith(UNSUBSCRIBES):
                self._topics.discard(notice[1:])

    def _write(self) -> None:
        with suppress(OSError), self._file:
            for line in iter(self._unwritten.get, None):
                for out in self._outs:
                    with suppress(OSError):
                        out.write(line)
                        out.flush()
            if not self._path.stat().st_size:
                self._path.unlink()


def _one_line(text: str) -> str:
    """A client's words must not forge a line, or command the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:LONGEST_LINE])
