"""Every line of a log is a `logging` record, under the logger `spikematch`."""

import logging
import queue
from collections.abc import Callable

Log = Callable[[str, str], None]
"""Takes one of Falcon's levels, such as INFO, UPDATE or WARNING, and the text."""

LEVELS = {"DEBUG": 10, "WARNING": 30, "ERROR": 40, "FATAL": 50}
"""Any other, such as STATE or UPDATE, ranks as INFO."""
MAX_QUEUED, MAX_WARNINGS = 10_000, 20

LOGGER = logging.getLogger("spikematch")
LOGGER.addHandler(logging.NullHandler())


class Logger(logging.Logger):
    """One run's or server's own, so that two in a process stay apart. It is also a `Log`.

    `callback` and its handlers get every record, however the program has set up `logging`.
    """

    def __init__(self, name: str, callback: Log | None = None) -> None:
        super().__init__(f"spikematch.{name}")
        self._callback = callback

    def __call__(self, level: str, text: str) -> None:
        record = self.makeRecord(self.name, LEVELS.get(level, logging.INFO), "", 0, text, (), None)
        record.levelname = level
        self.handle(record)

    def about(self, subject: str) -> Log:
        return lambda level, text: self(level, f"{subject}: {text}")

    def isEnabledFor(self, level: int) -> bool:
        return True

    def handle(self, record: logging.LogRecord) -> None:
        for handler in self.handlers:
            if record.levelno >= handler.level:
                handler.handle(record)
        if isinstance(self._callback, Logger):
            return self._callback.handle(record)
        if (shared := logging.getLogger(record.name)).isEnabledFor(record.levelno):
            shared.handle(record)
        if self._callback:
            self._callback(record.levelname, record.getMessage())


class QueuedLogger(Logger):
    """No thread waits for a handler: records are kept, or dropped if too many, until `flush`."""

    def __init__(self, name: str, callback: Log | None = None) -> None:
        super().__init__(name, callback)
        self._records = queue.SimpleQueue[logging.LogRecord]()

    def handle(self, record: logging.LogRecord) -> None:
        if self._records.qsize() < MAX_QUEUED:
            self._records.put(record)

    def flush(self) -> None:
        for _ in range(self._records.qsize()):
            super().handle(self._records.get())


def warner(log: Log) -> Callable[[str], None]:
    """Logs each warning once, and only the first few, since a bad stream repeats its faults."""
    given = set[str]()

    def warn(text: str) -> None:
        if text not in given and len(given) < MAX_WARNINGS:
            given.add(text)
            log("WARNING", text)

    return warn
