"""Some neurons of a store, over some of its time, in pieces of bounded size."""

from collections.abc import Iterator, Sequence

import numpy as np

from spikematch.engine.bits import Counts, Words
from spikematch.errors import SpikematchError
from spikematch.store.bits import decode
from spikematch.store.reader import Store

PIECE_WORDS = 1 << 15
"""Each bit that is set becomes 16 bytes."""


def rows_between(store: Store, start_us: int | None, end_us: int | None) -> tuple[int, int]:
    """The bins that start from `start_us`, and before `end_us`."""
    if start_us is not None and end_us is not None and end_us <= start_us:
        raise SpikematchError("the end is not after the start; both are times on the common clock")
    start = 0 if start_us is None else max(0, store.row(start_us - 1) + 1)
    stop = store.bins if end_us is None else min(store.bins, store.row(end_us - 1) + 1)
    if store.bins and stop <= start:
        last_us = store.origin_us + store.bins * store.bin_us
        raise SpikematchError(
            f"no bin starts in that time; choose from {store.origin_us / 1e6:.6f}s "
            f"to {last_us / 1e6:.6f}s, on the common clock"
        )
    return start, max(start, stop)


class Excerpt:
    def __init__(
        self, store: Store, neurons: Sequence[str] | None, start_us: int | None, end_us: int | None
    ) -> None:
        if not store.bins:
            raise SpikematchError(f"{store.path} has no bins yet, so there is nothing to export")
        self.store, self.end_us, self._neurons = store, end_us, neurons or ()
        self.start, self.stop = rows_between(store, start_us, end_us)
        self.mask = store.systems.mask(neurons or [f"{name}/*" for name in store.systems])

    def time_us(self, row: int) -> int:
        return self.store.origin_us + row * self.store.bin_us

    def pieces(self) -> Iterator[tuple[int, Words]]:
        """Each one's first row, and its bins × words."""
        step = max(1, PIECE_WORDS // len(self.mask))
        for first, last in self.store.blocks(self.start, self.stop):
            rows = self.store.words(first, last) & self.mask
            yield from ((first + at, rows[at : at + step]) for at in range(0, len(rows), step))

    def spikes(self) -> Iterator[tuple[Counts, Counts]]:
        """Times and bits, in order of time."""
        return (decode(rows, self.store.bin_us, self.time_us(row)) for row, rows in self.pieces())

    def neurons(self, active: Words) -> Counts:
        """The bits that are neurons, and not reserve: named, asked for, or `active` in this bin."""
        systems = self.store.systems
        known = active | systems.mask(each for each in self._neurons if not each.endswith("/*"))
        for system in systems.values():
            whole, rest = divmod(len(system.names), 32)
            known[system.columns][:whole] = 2**32 - 1
            known[system.columns][whole : whole + 1] |= np.uint32((1 << rest) - 1)
        return decode(known & self.mask)[1]

    def observed_us(self) -> list[Counts]:
        """For each system, the starts and ends of the stretches that are not missing."""
        before = np.ones((1, len(self.store.systems)), bool)
        edges: list[list[Counts]] = [[] for _ in self.store.systems]
        for first, last in self.store.blocks(self.start, self.stop):
            missing = np.r_[before, self.store.missing(first, last)]
            before = missing[-1:]
            for own, changes in zip(edges, (missing[1:] != missing[:-1]).T, strict=True):
                own.append(first + np.flatnonzero(changes))
        rows = (
            np.concatenate([*own, np.full(int(not absent), self.stop)])
            for own, absent in zip(edges, before[0], strict=True)
        )
        return [self.store.origin_us + own.reshape(-1, 2) * self.store.bin_us for own in rows]
