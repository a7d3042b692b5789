"""Several ranks' files, read as one store."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.engine.bits import Words
from spikematch.errors import SpikematchError
from spikematch.store.queries import Hit
from spikematch.store.reader import Store, open_file
from spikematch.store.roster import Roster


def open_store(path: str | Path) -> Store:
    """One writer's file, or the view that joins several."""
    file = open_file(path)
    try:
        return JoinedStore(file) if "ranks" in file.attrs else Store(file)
    except BaseException:
        file.close()
        raise


def part_path(view: Path, rank: int) -> Path:
    return view.with_name(f"{view.stem}.rank-{rank}{view.suffix}")


class JoinedStore(Store):
    """The view gives only the systems' order. The rest comes from the parts, which a kill spares.

    A rank lends its `own` writer, since HDF5 lets a process open a file in one mode only.
    """

    def __init__(self, view: Any, own: dict[int, Store] | None = None) -> None:
        self._own, self.parts = own or {}, dict[int, Store]()
        self._names = [os.fsdecode(name) for name in view["parts"][:]]
        try:
            super().__init__(view)
        except BaseException:
            self.close()
            raise
        view.close()  # it is replaced, and never changed

    def close(self) -> None:
        for rank in self.parts.keys() - self._own.keys():
            self.parts[rank].close()

    def refresh(self) -> None:
        with open_file(self.path) as self.file:
            self._read_tables()

    def _read_tables(self) -> None:
        self.ranks = {row["name"].decode(): int(row["rank"]) for row in self.file["systems"][:]}
        """Of each system, in the order of their words."""
        self.join()

    def join(self) -> None:
        """Catch up with the parts, and lay out the systems of `ranks`."""
        for rank, name in enumerate(self._names):
            self.parts[rank] = self._own.get(rank) or self._newest(rank, self.path.with_name(name))
        systems, channels = Roster(), 0
        for name, rank in self.ranks.items():
            if not (system := self.parts[rank].systems.get(name)):
                raise SpikematchError(f"{self.parts[rank].path} lacks {name}; restore that file")
            systems[name] = replace(system, first_word=systems.words, first_lfp_channel=channels)
            channels += system.lfp_channels
        self.systems = systems
        self.progress = {name: self._part(name).progress[name] for name in systems}
        self.origin_us = max(part.origin_us for part in self.parts.values())
        self.bins = max(part.bins for part in self.parts.values())

    def length(self, dataset: str) -> int:
        lengths = [part.length(dataset) for part in self.parts.values()]
        return max(lengths) if dataset == "lfp" else sum(lengths)

    def missing(self, start: int = 0, stop: int | None = None) -> NDArray[np.bool_]:
        start, stop = self._span(start, stop)
        found = np.ones((stop - start, len(self.systems)), bool)
        for rank, part in self.parts.items():
            own = dict(zip(part.systems, part.missing(start, stop).T, strict=True))
            for column, name in enumerate(self.systems):
                if self.ranks[name] == rank:
                    found[: len(own[name]), column] = own[name]
        return found

    def words(self, start: int = 0, stop: int | None = None, system: str | None = None) -> Words:
        start, stop = self._span(start, stop)
        chosen = [self.systems.system(system)] if system else list(self.systems.values())
        found = np.zeros((stop - start, sum(each.words for each in chosen)), np.uint32)
        for each in chosen:
            rows = self._part(each.name).words(start, stop, each.name)
            found[: len(rows), slice(None) if system else each.columns] = rows
        return found

    def lfp(self, system: str, start: int = 0, stop: int | None = None) -> NDArray[np.float32]:
        start, stop, _ = slice(start, stop).indices(self.length("lfp"))
        own = self._part(self.systems.system(system).name).lfp(system, start, stop)
        return np.pad(own, [(0, max(0, stop - start) - len(own)), (0, 0)], constant_values=np.nan)

    def waveforms(self) -> Iterator[tuple[int, int, NDArray[np.float32]]]:
        for rank, part in self.parts.items():
            for time_us, bit, values in part.waveforms():
                if (joined := int(self.bits_of(rank, np.array([bit]))[0])) >= 0:
                    yield time_us, joined, values

    def hits(self) -> list[Hit]:
        found = (hit for part in self.parts.values() for hit in part.hits())
        return sorted(found, key=lambda hit: hit.time_us)

    def bits_of(self, rank: int, own: NDArray[np.int64]) -> NDArray[np.int64]:
        """Where a part's bits lie in the whole; -1 for a system that has not been joined."""
        joined = np.full(len(own), -1)
        for name, system in self.parts[rank].systems.items():
            if self.ranks.get(name) == rank:
                within = (own // 32 >= system.first_word) & (own // 32 < system.columns.stop)
                shift = 32 * (self.systems[name].first_word - system.first_word)
                joined[within] = own[within] + shift
        return joined

    def _part(self, system: str) -> Store:
        return self.parts[self.ranks[system]]

    def _newest(self, rank: int, path: Path) -> Store:
        """A writer makes its file anew for its first system."""
        if (part := self.parts.get(rank)) and part.systems:
            part.refresh()
            return part
        if part:
            part.close()
        if not path.exists():
            raise SpikematchError(f"{self.path} is a view, and needs {path.name} beside it")
        return Store(open_file(path))
