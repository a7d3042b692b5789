"""A screen's record of each stimulus, from before it is asked for. It outlasts a kill.

Times are seconds since the host's boot, which no change of the date can move.
"""

import json
import os
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import NamedTuple

from spikematch.collision.folder import REQUESTS
from spikematch.engine.events import Pulse
from spikematch.errors import SpikematchError
from spikematch.runs.folder import SUMMARY, TABLES, Table
from spikematch.runs.history import History

VERSION = 1
SYNC_WAIT_S = 0.01
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Charge(NamedTuple):
    """A pulse that counts against the limits."""

    line: int
    time_s: float
    """It came no later."""
    sure: bool = True


def now_s() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class StimulusLog:
    """Of one part. A thread waits for the disk, so that no heartbeat and no disarm does."""

    def __init__(self, part: Path) -> None:
        self.path = part / REQUESTS
        self._table = Table(self.path)
        self._writer = ThreadPoolExecutor(1, "stimulus log")
        self.error: OSError | None = None
        self._last: Future[None] = self._writer.submit(self._sync_folders)
        self._append(version=VERSION, boot=_boot())

    def ask(self, line: int, pulses: int, by_s: float) -> None:
        """Up to this many may come by then. It also ends the request before it."""
        self._append(event="asked", line=line, pulses=pulses, time_s=by_s)

    def give(self, charge: Charge) -> None:
        self._append(event="given", line=charge.line, time_s=charge.time_s)

    def settle(self) -> None:
        """No more will come of the last request."""
        self._append(event="settled")

    def is_durable(self) -> bool:
        return bool(wait([self._last], SYNC_WAIT_S).done) and not self.error

    def close(self) -> None:
        self._writer.shutdown()
        self._table.file.close()

    def _append(self, **row: object) -> None:
        self._last = self._writer.submit(self._write, json.dumps(row) + "\n", "pulses" in row)

    def _write(self, text: str, durable: bool) -> None:
        try:
            if not self.error:
                self._table.append_text(text)
            if durable:
                os.fdatasync(self._table.file.fileno())
        except OSError as error:
            self.error = error

    def _sync_folders(self) -> None:
        for folder in self.path.parents[0], self.path.parents[1]:
            try:
                descriptor = os.open(folder, os.O_RDONLY)
            except OSError:
                continue
            try:
                os.fsync(descriptor)
            except OSError:
                pass  # some network file systems cannot
            finally:
                os.close(descriptor)


def read_charges(part: Path) -> list[Charge]:
    """Every pulse that a part gave, and those that it may have given as it was killed."""
    history = History(part) if (part / SUMMARY).exists() else None
    logged = list(history.table(Pulse)) if history else []
    if not (part / REQUESTS).exists():
        return list(_from_pulses(part, logged))
    charges, pending = _read_requests(part / REQUESTS)
    # A run logs its last pulses after the screen has ended.
    late = Counter(pulse.line for pulse in logged) - Counter(each.line for each in charges)
    by_s = pending[0].time_s if pending else now_s()
    charges += [Charge(line, by_s) for line in late.elements()]
    summary = history.summary if history else {}
    whole = summary.get("ended") and not summary.get("log_error") and not summary.get("events_lost")
    return charges if whole else charges + pending[late.total() :]


def _read_requests(file: Path) -> tuple[list[Charge], list[Charge]]:
    """The pulses that were given, and those of a request that was still open."""
    given: list[Charge] = []
    pending: list[Charge] = []
    # A power cut can leave half of a last row.
    rows = map(json.loads, file.read_bytes().split(b"\n")[:-1])
    try:
        if (header := next(rows, None)) is None:
            return [], []
        if header["version"] != VERSION:
            raise SpikematchError(f"{file} has version {header['version']}; upgrade spikematch")
        # All that is known of an earlier boot is that it was before this one.
        latest_s = now_s() if header["boot"] == _boot() else 0.0
        for row in rows:
            if row["event"] == "settled":
                pending = []
                continue
            charge = Charge(int(row["line"]), min(float(row["time_s"]), latest_s))
            if row["event"] == "asked":
                pending = [charge._replace(sure=False)] * min(row["pulses"], 1 << 20)
            else:
                given.append(charge)
                del pending[-1:]
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise SpikematchError(
            f"{file} is damaged, so the screen's stimuli cannot be counted; "
            "restore it, or start a new screen"
        ) from None
    return given, pending


def _from_pulses(part: Path, pulses: list[Pulse]) -> Iterator[Charge]:
    """The first release kept no requests. Its last pulse came before the file last changed."""
    if pulses:
        age_s = max(time.time() - (part / TABLES[Pulse]).stat().st_mtime, 0)
        for pulse in pulses:
            before_s = max(pulses[-1].edge_us - pulse.edge_us, 0) / 1e6
            yield Charge(pulse.line, now_s() - age_s - before_s)


def _boot() -> str:
    return BOOT_ID.read_text(encoding="ascii").strip()
