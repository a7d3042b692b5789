"""A store's file, for writing. HDF5's single-writer mode keeps it whole at every instant."""

import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.engine.bits import Words
from spikematch.errors import SpikematchError, import_extra
from spikematch.store.bits import check_bin
from spikematch.store.mending import hold_for_writing, mend
from spikematch.store.queries import Hit
from spikematch.store.reader import FORMAT, VERSION, Store, open_store
from spikematch.store.roster import MAX_SYSTEMS, NAME_BYTES, System

NAME, WAVEFORM_VALUES, NO_ORIGIN = f"S{NAME_BYTES}", 256, -1
TABLES: dict[str, Any] = {
    "systems": [
        ("name", NAME),
        *((key, "<i8") for key in ("words", "lfp_channels", "first_word", "first_lfp_channel")),
        *((key, "<i8") for key in ("bins", "session", "sequence")),
    ],
    "neurons": [("bit", "<i8"), ("name", NAME)],
    "waveforms": [
        *((key, "<i8") for key in ("time_us", "bit")),
        *((key, "<i4") for key in ("samples", "wires")),
        ("values", "<f4", WAVEFORM_VALUES),
    ],
    "hits": [("query", NAME), ("time_us", "<i8"), ("value", "<f8")],
}
CHUNK_BYTES, SPARE_BYTES, CACHED_BYTES = 512 << 10, 4 << 20, 32 << 20
LARGEST_METADATA_BYTES = 60_000
FORMATS = "v110", "v110"


class StoreWriter(Store):
    """It makes the file, or goes on with one. Use it from one thread at a time.

    Nothing is seen by readers, or survives a kill, until `commit` returns.
    """

    def __init__(
        self,
        path: str | Path,
        bin_us: int | None = None,
        metadata: Mapping[str, Any] | None = None,
        lfp_hz: float | None = None,
        origin_us: int | None = None,
    ) -> None:
        self.path, self._holding, self._broken = Path(path), ExitStack(), False
        self._uncached = 0
        given = {"bin_us": bin_us, "lfp_hz": lfp_hz, "metadata": metadata or None}
        if origin_us is not None and (not 0 <= origin_us < 2**62 or origin_us % (bin_us or 1000)):
            raise SpikematchError("the origin is a whole number of bins, from 0 up")
        try:
            if self.path.exists():
                self._resume(given | {"origin_us": origin_us})
            else:
                self.identity, bin_us = secrets.token_hex(16), 1000 if bin_us is None else bin_us
                self._create(bin_us, 1000.0 if lfp_hz is None else lfp_hz, metadata or {}, 1)
                self.set_origin(NO_ORIGIN if origin_us is None else origin_us)
        except BaseException:
            self._holding.close()
            raise

    def close(self) -> None:
        with self._holding, self._writing():
            if self._broken and self.file:
                # Closing would describe data that was never written. Leave it as a kill would.
                os.dup2(nowhere := os.memfd_create("abandoned"), self.file.id.get_vfd_handle())
                os.close(nowhere)
            self.file.close()

    def add_system(self, wanted: System) -> System:
        """One that is known keeps its place."""
        if known := self.systems.get(wanted.name):
            if (known.words, known.lfp_channels) != (wanted.words, wanted.lfp_channels):
                raise SpikematchError(
                    f"the store has {known.name} with {32 * known.words} neurons and "
                    f"{known.lfp_channels} LFP channels; keep to those, or take another name"
                )
            return known
        if len(self.systems) == MAX_SYSTEMS:
            raise SpikematchError(f"a store takes {MAX_SYSTEMS} systems")
        if not self.systems and self.datasets["spikes"].chunks[1] != wanted.words:
            # A chunk as wide as a system is one write, and systems are mostly alike.
            origin_us = self.origin_us
            self.close()
            self._create(self.bin_us, self.lfp_hz, self.metadata, wanted.words)
            self.set_origin(origin_us)
        channels = sum(each.lfp_channels for each in self.systems.values())
        system = System(
            wanted.name, wanted.words, wanted.lfp_channels, self.systems.words, channels
        )
        with self._writing():
            self._grow("spikes", 0, system.columns.stop)
            self._grow("missing", 0, len(self.systems) + 1)
            self._grow("lfp", 0, channels + system.lfp_channels)
        self.systems[system.name] = system
        sizes = system.words, system.lfp_channels, system.first_word, channels
        self.progress[system.name] = np.array(
            [(system.name.encode(), *sizes, 0, 0, 0)], TABLES["systems"]
        )[0]
        self.commit()
        return system

    def set_origin(self, origin_us: int) -> None:
        """The time of row 0. It comes before any data."""
        with self._writing():
            self.datasets["origin_us"][0] = self.origin_us = origin_us

    def write(self, system: System, row: int, words: Words) -> None:
        end, column = row + len(words), list(self.systems).index(system.name)
        with self._writing(words.nbytes):
            self._grow("spikes", end)[row:end, system.columns] = words
            self._grow("missing", end)[row:end, column] = np.zeros(len(words), np.uint8)
        progress = self.progress[system.name]
        progress["bins"] = max(progress["bins"], end)

    def write_lfp(self, system: System, row: int, microvolts: NDArray[Any]) -> None:
        end, first = row + len(microvolts), system.first_lfp_channel
        with self._writing(microvolts.nbytes):
            self._grow("lfp", end)[row:end, first : first + system.lfp_channels] = microvolts

    def add_names(self, system: System, names: Sequence[str]) -> None:
        new = system.admit(names)
        rows = [(32 * system.first_word + system.names[name], name.encode()) for name in new]
        self._append("neurons", rows, self._named)
        self._named += len(new)

    def add_waveform(self, time_us: int, bit: int, microvolts: NDArray[Any]) -> None:
        values = np.pad(microvolts.ravel(), (0, WAVEFORM_VALUES - microvolts.size))
        self._append("waveforms", [(time_us, bit, *microvolts.shape, values)])

    def add_hits(self, hits: Sequence[Hit]) -> None:
        self._append("hits", [(hit.query.encode(), *hit[1:]) for hit in hits])

    def commit(self) -> None:
        """The data first, and then the table that vouches for it."""
        with self._writing():
            self.file.flush()
            self._append("systems", list(self.progress.values()), 0)
            self.datasets["systems"].flush()
        self.bins = max((int(row["bins"]) for row in self.progress.values()), default=0)

    def sync(self) -> None:
        """Wait for the disk itself."""
        with self._writing():
            os.fdatasync(self._descriptor)

    def spare_the_cache(self) -> None:
        """Send older pages to the disk and let them go, or they would push out all else."""
        until = os.fstat(self._descriptor).st_size - CACHED_BYTES
        if until >= self._uncached + CACHED_BYTES:
            # The first call on a page only starts its writing, so each is named again.
            first, self._uncached = max(0, until - 32 * CACHED_BYTES), until
            os.posix_fadvise(self._descriptor, first, until - first, os.POSIX_FADV_DONTNEED)

    def _grow(self, name: str, *least: int) -> Any:
        dataset = self.datasets[name]
        shape = dataset.shape
        if (wanted := (*map(max, shape, least), *shape[len(least) :])) != shape:
            dataset.resize(wanted)
        return dataset

    def _append(self, name: str, rows: Sequence[Any], first: int | None = None) -> None:
        if rows:
            table = np.array(rows, TABLES[name])
            first = len(self.datasets[name]) if first is None else first
            with self._writing(table.nbytes):
                self._grow(name, first + len(rows))[first : first + len(rows)] = table

    @contextmanager
    def _writing(self, size: int = 0) -> Iterator[None]:
        """It stops short of a full disk where it can, since the file can then be closed."""
        if size and shutil.disk_usage(self.path.parent).free < 2 * size + SPARE_BYTES:
            raise DiskError(f"the disk of {self.path} is full; make room, and serve it again")
        try:
            yield
        except (OSError, RuntimeError) as error:
            self._broken = True
            number = getattr(error, "errno", None)
            cause = os.strerror(number) if number else " ".join(str(error).split())[:200]
            raise DiskError(f"{self.path} cannot be written ({cause})") from None

    def _create(self, bin_us: int, lfp_hz: float, metadata: Mapping[str, Any], words: int) -> None:
        check_bin(bin_us)
        if not 1 <= lfp_hz <= 100_000:
            raise SpikematchError("the LFP's rate is from 1 Hz to 100 kHz")
        if len((described := json.dumps(dict(metadata))).encode()) > LARGEST_METADATA_BYTES:
            raise SpikematchError(f"the metadata is over {LARGEST_METADATA_BYTES:,} bytes")
        draft = self.path.with_name(f".{self.path.name}.{os.getpid()}")
        try:
            draft.touch()
        except OSError as error:
            raise SpikematchError(f"{self.path} cannot be made: {error.strerror}") from None
        try:
            with (
                self._writing(),
                import_extra("h5py", "store").File(draft, "w", libver=FORMATS) as file,
            ):
                file.attrs.update(format=FORMAT, version=VERSION, bin_us=bin_us, lfp_hz=lfp_hz)
                file.attrs.update(
                    metadata=described, created=datetime.now(timezone.utc).isoformat()
                )
                file.attrs["identity"] = self.identity
                _add_datasets(file, words)
            self._descriptor = hold_for_writing(draft, self._holding)
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)
        self._open()

    def _resume(self, given: Mapping[str, Any]) -> None:
        self._descriptor = hold_for_writing(self.path, self._holding)
        with open_store(self.path) as old:
            if type(old) is not Store:
                raise SpikematchError(f"{self.path} joins several ranks' files; use mpiexec again")
            for name, value in given.items():
                if value not in (None, getattr(old, name)):
                    raise SpikematchError(
                        f"{self.path} has the {name} {getattr(old, name)}; "
                        "leave out that option, or start a new file"
                    )
        mend(self._descriptor)
        self._open()

    def _open(self) -> None:
        h5py = import_extra("h5py", "store")
        with self._writing():
            # With no lock, since a reader may have outlived the last writer.
            file = h5py.File(self.path, "r+", libver=FORMATS, rdcc_nbytes=0, locking=False)
            file.swmr_mode = True
        super().__init__(file)


class DiskError(SpikematchError):
    """The file takes no more. All that was committed is in it."""


def _add_datasets(file: Any, words: int) -> None:
    for name, kind, chunk, fill in (
        ("spikes", "<u4", (min(1024, max(1, CHUNK_BYTES // (4 * words))), words), None),
        ("missing", "u1", (4096, 1), 1),
        ("lfp", "<f4", (256, 16), np.nan),
    ):
        file.create_dataset(name, (0, 0), kind, maxshape=(None, None), chunks=chunk, fillvalue=fill)
    file["spikes"].attrs["bin_us"] = file.attrs["bin_us"]
    for name, fields in TABLES.items():
        rows = (64 << 10) // np.dtype(fields).itemsize
        file.create_dataset(name, (0,), np.dtype(fields), maxshape=(None,), chunks=(rows,))
    file.create_dataset("origin_us", data=np.array([NO_ORIGIN], "<i8"), chunks=(1,))
