"""The small file through which plain h5py sees several ranks' files as one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.config.drafts import replacing
from spikematch.errors import import_extra
from spikematch.store.joined import JoinedStore, part_path
from spikematch.store.reader import Store
from spikematch.store.writer import FORMATS, NO_ORIGIN, TABLES, DiskError

SYSTEMS = np.dtype([*TABLES["systems"], ("rank", "<i8")])
SHEETS = {"spikes": ("<u4", 0), "missing": ("u1", 1), "lfp": ("<f4", np.nan)}


def create_view(path: Path, first: Store, ranks: int) -> None:
    """With no system yet."""
    with _replacing(path, first, [part_path(path, rank).name for rank in range(ranks)]) as view:
        view["systems"], view["origin_us"] = np.zeros(0, SYSTEMS), [NO_ORIGIN]
        for name in "neurons", "waveforms", "hits":
            view[name] = np.zeros(0, TABLES[name])
        for name, (kind, _) in SHEETS.items():
            view[name] = np.zeros((0, 0), kind)


def write_view(store: JoinedStore, *, whole: bool = False) -> None:
    """Its sheets grow with the parts. Its tables are copies, and `whole` adds the long ones."""
    parts = list(store.parts.values())
    with _replacing(store.path, parts[0], [part.path.name for part in parts]) as view:
        view["origin_us"] = [store.origin_us]
        view["systems"] = systems = np.zeros(len(store.systems), SYSTEMS)
        for place, (name, system) in enumerate(store.systems.items()):
            systems[place] = (*store.progress[name].tolist(), store.ranks[name])
            systems[place]["first_word"] = system.first_word
            systems[place]["first_lfp_channel"] = system.first_lfp_channel
        view["systems"][:] = systems
        for name in SHEETS:
            _add_sheet(view, store, name)
        view["spikes"].attrs["bin_us"] = store.bin_us
        for name in "neurons", "waveforms", "hits":
            table = view.create_dataset(name, (0,), np.dtype(TABLES[name]), maxshape=(None,))
            for rank, part in store.parts.items() if whole or name == "neurons" else ():
                for first in range(0, part.length(name), 16_384):
                    rows = part.datasets[name][first : first + 16_384]
                    if name != "hits":
                        rows["bit"] = store.bits_of(rank, rows["bit"])
                        rows = rows[rows["bit"] >= 0]
                    table.resize(len(table) + len(rows), 0)
                    table[len(table) - len(rows) :] = rows


def _add_sheet(view: Any, store: JoinedStore, name: str) -> None:
    h5py, (kind, fill) = import_extra("h5py", "store"), SHEETS[name]
    spans = [(store.parts[store.ranks[system]], system) for system in store.systems]
    spans = [(part, system) for part, system in spans if _columns(part, system, name)]
    if not (width := sum(len(_columns(store, system, name)) for _, system in spans)):
        view[name] = np.zeros((0, 0), kind)
        return
    # With a first size of 0, a view would stay empty.
    layout, always = h5py.VirtualLayout((1, width), kind, (None, width)), h5py.h5s.UNLIMITED
    for part, system in spans:
        there, here = _columns(part, system, name), _columns(store, system, name)
        # HDF5 reads % in a source's name as a pattern.
        file, shape = part.path.name.replace("%", "%%"), (1, there.stop)
        source = h5py.VirtualSource(file, name, shape, kind, (None, there.stop))
        layout[:always, here.start : here.stop] = source[:always, there.start : there.stop]
    view.create_virtual_dataset(name, layout, fill)


def _columns(store: Store, name: str, sheet: str) -> range:
    system, place = store.systems[name], list(store.systems).index(name)
    first, count = {
        "spikes": (system.first_word, system.words),
        "missing": (place, 1),
        "lfp": (system.first_lfp_channel, system.lfp_channels),
    }[sheet]
    return range(first, first + count)


@contextmanager
def _replacing(path: Path, first: Store, parts: list[str]) -> Iterator[Any]:
    h5py = import_extra("h5py", "store")
    try:
        with replacing(path) as draft, h5py.File(draft, "w", libver=FORMATS) as view:
            view.attrs.update(first.file.attrs, ranks=len(parts))
            view["parts"] = np.array([os.fsencode(name) for name in parts])
            yield view
    except (OSError, RuntimeError) as error:
        raise DiskError(
            f"{path} cannot be written ({' '.join(str(error).split())[:200]})"
        ) from None
