"""One system's data, on its way from the network to the disk."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from spikematch.engine.bits import Words
from spikematch.store.protocol import frame_bins
from spikematch.store.roster import System
from spikematch.store.writer import StoreWriter

RING_FRAMES = 4
MAX_CHORES, MAX_CHORE_BYTES = 10_000, 16 << 20


@dataclass
class _Span:
    row: int
    place: int
    """Counted without wrapping."""
    count: int


class Intake:
    """A ring, so that memory is flat, and many small messages become one write.

    One connection fills it, and waits when the disk is behind. The aligner's thread empties it.
    """

    def __init__(self, system: System, hurry: Callable[[], None]) -> None:
        self.system, self._hurry = system, hurry
        self._ring = np.empty((RING_FRAMES * frame_bins(system.words), system.words), np.uint32)
        self._changed = threading.Condition()
        self._spans: deque[_Span] = deque()
        self._chores: deque[Callable[[StoreWriter], None]] = deque()
        self._head = self._tail = self._chore_bytes = 0
        self._closed = False
        self.next_bin = self.session = self.sequence = 0
        """Of what has been received."""
        self.acknowledge: Callable[[int], None] = lambda sequence: None

    def room(self, bins: int) -> Words:
        """Rows to receive into. They count once `fill` is called."""
        size = len(self._ring)
        with self._changed:
            if self._head % size + bins > size:
                self._head += size - self._head % size
            self._wait_until(lambda: self._head + bins - self._tail <= size)
        return self._ring[self._head % size :][:bins]

    def fill(self, row: int, bins: int, sequence: int) -> None:
        with self._changed:
            last = self._spans[-1] if self._spans and self._head % len(self._ring) else None
            if last and (last.row + last.count, last.place + last.count) == (row, self._head):
                last.count += bins
            else:
                self._spans.append(_Span(row, self._head, bins))
            self._head, self.sequence = self._head + bins, sequence
            if self._head - self._spans[0].place >= len(self._ring) // RING_FRAMES:
                self._hurry()

    def add_chore(self, chore: Callable[[StoreWriter], None], size: int, sequence: int) -> None:
        """Anything else to write."""
        with self._changed:
            self._wait_until(
                lambda: len(self._chores) < MAX_CHORES and self._chore_bytes < MAX_CHORE_BYTES
            )
            self._chores.append(chore)
            self._chore_bytes, self.sequence = self._chore_bytes + size, sequence

    def empty_into(self, writer: StoreWriter) -> int | None:
        """Returns the sequence number that a commit will then cover, if there was anything."""
        with self._changed:
            chores, spans, sequence, head = self._chores, self._spans, self.sequence, self._head
            self._chores, self._spans, self._chore_bytes = deque(), deque(), 0
        for chore in chores:
            chore(writer)
        for span, rows in self._rows_of(spans):
            writer.write(self.system, span.row, rows)
        with self._changed:
            self._tail = head
            self._changed.notify_all()
        if not (chores or spans):
            return None
        progress = writer.progress[self.system.name]
        progress["session"], progress["sequence"] = self.session, sequence
        return sequence

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _rows_of(self, spans: deque[_Span]) -> Iterator[tuple[_Span, Words]]:
        return ((span, self._ring[span.place % len(self._ring) :][: span.count]) for span in spans)

    def _wait_until(self, ready: Callable[[], bool]) -> None:
        while not ready():
            if self._closed:
                raise ConnectionAbortedError(0, "the store has stopped")
            self._hurry()
            self._changed.wait()
