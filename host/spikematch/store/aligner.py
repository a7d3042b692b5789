"""The heart of a store's server: it aligns the systems, shows their bins to queries, and writes."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from spikematch.engine.bits import Words
from spikematch.errors import SpikematchError
from spikematch.store.intake import Intake
from spikematch.store.queries import Hit, Query
from spikematch.store.reader import Store
from spikematch.store.roster import System
from spikematch.store.watching import Watch
from spikematch.store.writer import NO_ORIGIN, DiskError, StoreWriter

COMMIT_S, SETTLE_S = 0.05, 1.0
LEAD_US = 5_000_000
"""The file starts this long before the first bin to come, for systems whose bins come later."""
LONGEST_GAP_US = 7 * 86_400_000_000


class BusyError(SpikematchError):
    """For now."""


class Aligner:
    """Its thread commits what the intakes hold, and then acknowledges it."""

    def __init__(self, writer: StoreWriter, *, durable: bool = False) -> None:
        self.writer, self._durable = writer, durable
        self.lock = threading.RLock()
        """Over the writer."""
        self.intakes: dict[str, Intake] = {}
        self.connected: set[str] = set()
        self.watches: dict[Watch, Callable[[], None]] = {}
        """Each with what to call when its standing changes. It is replaced, and never changed."""
        self.hits: deque[Hit] = deque(maxlen=1_000_000)
        self.error: SpikematchError | None = None
        self._hurry, self._stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._work, name="store-aligner", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """It writes all that has come."""
        self._stopping = True
        self._hurry.set()
        self._thread.join()

    @contextmanager
    def joining(self, wanted: System, session: int) -> Iterator[Intake]:
        """A system's intake, for one connection at a time. `sequence` is then what the file has."""
        with self.lock:
            if wanted.name in self.connected:
                raise BusyError(
                    f"{wanted.name} is connected already; give each system its own name"
                )
            system = self._guarded(self.writer.add_system, wanted)
            self._guarded(self._commit)
            self.intakes[system.name] = intake = Intake(system, self._hurry.set)
            progress = self.writer.progress[system.name]
            intake.session = session
            intake.sequence = int(progress["sequence"]) if progress["session"] == session else 0
            if progress["bins"]:
                intake.next_bin = self.writer.origin_us // self.writer.bin_us + int(
                    progress["bins"]
                )
            self.connected.add(system.name)
            self._settle()
        try:
            yield intake
        finally:
            self._hurry.set()
            self.connected.discard(system.name)

    def since_origin_us(self, time_us: int) -> int:
        """The first time that is asked about decides where the file starts."""
        writer = self.writer
        if not 0 <= time_us < 2**62:
            raise SpikematchError(f"{time_us} µs is not a time; count from 0")
        if writer.origin_us == NO_ORIGIN:
            with self.lock:
                if writer.origin_us == NO_ORIGIN:
                    wanted_us = max(0, time_us - LEAD_US) // writer.bin_us * writer.bin_us
                    self._guarded(writer.set_origin, self.choose_origin(wanted_us))
        if not 0 <= time_us - writer.origin_us <= writer.bins * writer.bin_us + LONGEST_GAP_US:
            raise SpikematchError(
                f"its clock is at {time_us / 1e6:.3f} s, and the store starts at "
                f"{writer.origin_us / 1e6:.3f} s; give the systems one clock, or start a new file"
            )
        return time_us - writer.origin_us

    def choose_origin(self, wanted_us: int) -> int:
        return wanted_us

    def whole(self) -> Store:
        """All that queries can name. Call it with the lock."""
        return self.writer

    def new_watch(self, query: Query, tell: Callable[[Hit], None]) -> Watch:
        return Watch(query, self.writer.bin_us, tell)

    def settle_up(self) -> None:
        """Commit and acknowledge now, before a client is sent away."""
        with self.lock, suppress(BusyError):
            self._guarded(self._commit)

    def take_bins(
        self, intake: Intake, first: int, bins: int, sequence: int, fill: Callable[[Words], None]
    ) -> None:
        """`fill` is given the rows to receive them into. `first` counts on the common clock."""
        bin_us = self.writer.bin_us
        if first < intake.next_bin:
            raise SpikematchError(f"the store has its bins until {intake.next_bin * bin_us} µs")
        row = self.since_origin_us(first * bin_us) // bin_us
        fill(rows := intake.room(bins))
        self.show(intake.system.name, first, rows)
        intake.next_bin = first + bins
        intake.fill(row, bins, sequence)

    def show(self, system: str, first: int, rows: Words) -> None:
        for watch in self.watches:
            watch.see(system, first, rows)

    def take_names(self, intake: Intake, names: Sequence[str], sequence: int) -> None:
        """At once, so that queries know a neuron before its first spike."""
        with self.lock:
            self._guarded(self.writer.add_names, intake.system, names)
            if any(watch.waiting_for for watch in self.watches):
                self._settle()
        intake.add_chore(lambda writer: None, 0, sequence)

    @contextmanager
    def watching(self, watches: Sequence[Watch], changed: Callable[[], None]) -> Iterator[None]:
        with self.lock:
            whole = self.whole()
            for watch in watches:
                watch.settle(whole.systems, whole.stretch)
            self.watches = self.watches | dict.fromkeys(watches, changed)
        try:
            yield
        finally:
            with self.lock:
                self.watches = {w: tell for w, tell in self.watches.items() if w not in watches}

    def _settle(self) -> None:
        whole = self.whole() if self.watches else self.writer
        for watch, changed in self.watches.items():
            before = watch.waiting_for
            with suppress(SpikematchError):
                watch.settle(whole.systems, whole.stretch)
            if watch.waiting_for != before:
                changed()

    def _guarded(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """After a failure of the disk nothing more is written: the file is whole as it is."""
        if self.error:
            raise BusyError(str(self.error))
        try:
            return action(*arguments)
        except DiskError as error:
            self.error = error
            raise BusyError(str(error)) from None

    def _commit(self) -> None:
        done = [(each, each.empty_into(self.writer)) for each in self.intakes.values()]
        hits = [self.hits.popleft() for _ in range(len(self.hits))]
        self.writer.add_hits(hits)
        if hits or any(sequence is not None for _, sequence in done):
            self.writer.commit()
            if self._durable:
                self.writer.sync()
        for intake, sequence in done:
            if sequence is not None:
                intake.acknowledge(sequence)

    def _work(self) -> None:
        settled_s, last = 0.0, False
        try:
            while not last:
                self._hurry.wait(COMMIT_S)
                self._hurry.clear()
                last = self._stopping
                with self.lock:
                    self._guarded(self._commit)
                    # A query may be waiting for the stretch that it is to be like.
                    if time.monotonic() > settled_s + SETTLE_S:
                        settled_s = time.monotonic()
                        if any(watch.waiting_for for watch in self.watches):
                            self._settle()
                    self.writer.spare_the_cache()
        except BusyError:
            pass
        finally:
            self.error = self.error or SpikematchError("the store has stopped")
            with self.lock:
                for intake in self.intakes.values():
                    intake.close()
