"""One rank's aligner. Rank 0 has the last word on the origin and on the systems' order.

A query is added up on the rank that its listener came to, and the others send only their counts.
"""

import itertools
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from spikematch.engine.bits import Words
from spikematch.errors import SpikematchError
from spikematch.store.aligner import Aligner
from spikematch.store.bits import Pattern
from spikematch.store.intake import Intake
from spikematch.store.joined import JoinedStore
from spikematch.store.post import Post
from spikematch.store.queries import Hit, Query
from spikematch.store.reader import open_file
from spikematch.store.roster import System
from spikematch.store.view import write_view
from spikematch.store.watching import Tally, Watch
from spikematch.store.writer import NO_ORIGIN, StoreWriter

VIEW_S, VIEW_SHARE = 1.0, 0.05
"""Between looks for new names; and the most of its time that copying them may take."""


class _SharedWatch(Watch):
    def __init__(self, aligner: "RankAligner", query: Query, tell: Callable[[Hit], None]) -> None:
        super().__init__(query, aligner.writer.bin_us, tell)
        self._aligner, self.number = aligner, -1

    def _share(self, parts: dict[str, Pattern], tally: Tally) -> None:
        self._aligner.share(self, parts, tally)


class RankAligner(Aligner):
    def __init__(self, writer: StoreWriter, post: Post, view: Path, *, durable: bool) -> None:
        self._post, self._view = post, view
        self._joined: JoinedStore | None = None
        self._origin_us, self._origin_lock = NO_ORIGIN, threading.Lock()
        self._tallies: dict[int, tuple[Watch, Tally]] = {}
        self._relays: dict[tuple[int, int], dict[str, Pattern]] = {}
        self._numbers, self._relay_lock = itertools.count(), threading.Lock()
        self._viewed: tuple[int, int] | None = None
        self._view_due_s = 0.0
        post.handlers |= {
            "origin": self._decide_origin,
            "admit": self._admit,
            "settle": self._settle_now,
            "relay": self._relay,
            "count": self._count,
        }
        super().__init__(writer, durable=durable)

    def close(self) -> None:
        super().close()
        if self._joined:
            self._joined.close()

    def whole(self) -> JoinedStore:
        if self._joined:
            self._joined.refresh()
        else:
            self._joined = JoinedStore(open_file(self._view), {self._post.rank: self.writer})
        return self._joined

    def know_origin(self, origin_us: int) -> None:
        """That of a store which goes on."""
        self._origin_us = origin_us

    def choose_origin(self, wanted_us: int) -> int:
        return int(self._post.ask(0, "origin", wanted_us))

    @contextmanager
    def joining(self, wanted: System, session: int) -> Iterator[Intake]:
        with super().joining(wanted, session) as intake:
            self._post.ask(0, "admit", wanted.name, self._post.rank)
            for rank in range(self._post.size):
                self._post.ask(rank, "settle")
            yield intake

    def poll_view(self) -> None:
        """On rank 0: bring the view's names and origin up to date."""
        if (began_s := time.monotonic()) < self._view_due_s:
            return
        with self.lock:
            whole = self.whole()
            state = whole.length("neurons"), whole.origin_us
            if state != self._viewed:
                self._guarded(write_view, whole)
                self._viewed = state
        self._view_due_s = began_s + max(VIEW_S, (time.monotonic() - began_s) / VIEW_SHARE)

    def new_watch(self, query: Query, tell: Callable[[Hit], None]) -> Watch:
        return _SharedWatch(self, query, tell)

    @contextmanager
    def watching(self, watches: Sequence[Watch], changed: Callable[[], None]) -> Iterator[None]:
        try:
            with super().watching(watches, changed):
                yield
        finally:
            for watch in watches:
                assert isinstance(watch, _SharedWatch)
                self._withdraw(watch)

    def share(self, watch: _SharedWatch, parts: dict[str, Pattern], tally: Tally) -> None:
        """Returns once each rank has its systems' shares of the pattern."""
        assert self._joined
        self._withdraw(watch)
        watch.number, post = next(self._numbers), self._post
        self._tallies[watch.number], post.eager = (watch, tally), True
        for rank in post.others:
            own = {n: (p.rows, p.mask) for n, p in parts.items() if self._joined.ranks[n] == rank}
            post.ask(rank, "relay", post.rank, watch.number, own)

    def show(self, system: str, first: int, rows: Words) -> None:
        super().show(system, first, rows)
        for (rank, number), parts in self._relays.items():
            if part := parts.get(system):
                counts = (each.tolist() for each in part.contribute(rows))
                self._post.tell(rank, "count", number, first, *counts)

    def _withdraw(self, watch: _SharedWatch) -> None:
        if self._tallies.pop(watch.number, None):
            self._post.eager = bool(self._tallies)
            for rank in self._post.others:
                self._post.tell(rank, "relay", self._post.rank, watch.number, {})

    def _decide_origin(self, wanted_us: int) -> int:
        with self._origin_lock:
            if self._origin_us == NO_ORIGIN:
                self._origin_us = wanted_us
            return self._origin_us

    def _admit(self, system: str, rank: int) -> None:
        """The view has a system before any of its data is acknowledged."""
        with self.lock:
            whole = self.whole()
            if (known := whole.ranks.get(system)) is None:
                whole.ranks[system] = rank
                whole.join()
                self._guarded(write_view, whole)
            elif known != rank:
                raise SpikematchError(f"rank {known} keeps {system}; send it to that rank's port")

    def _settle_now(self) -> None:
        with self.lock:
            self._settle()

    def _relay(self, rank: int, number: int, shares: dict[str, Any]) -> None:
        parts = {system: Pattern(*share) for system, share in shares.items()}
        with self._relay_lock:
            relays = self._relays | {(rank, number): parts}
            self._relays = {key: own for key, own in relays.items() if own}

    def _count(self, number: int, first: int, spikes: list[int], shared: list[int]) -> None:
        if found := self._tallies.get(number):
            watch, tally = found
            watch.count(tally, first, spikes, shared)
