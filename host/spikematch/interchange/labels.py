"""Cell numbers for a spike file's records, from MClust or KlustaKwik."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError, warn
from spikematch.interchange.numbers import read_numbers
from spikematch.neuralynx import SpikeFile
from spikematch.neuralynx.records import LATEST_US

Integers = NDArray[np.int64]

MAX_LABEL_FILE_BYTES = 64 * 2**20
CLU_NAME = re.compile(r"(.*)\.clu(?:\.[0-9]+)?", re.IGNORECASE)
T_NAME = re.compile(r"(.*?)(?:[_-]([0-9]{1,4}))?\.t(32|64)?", re.IGNORECASE)
T_HEADER = re.compile(rb"\s*%%BEGINHEADER.*?%%ENDHEADER(\r\n|\n|\r)", re.DOTALL)
TICK_US = 100
FIRST_CLU_CELL = 2
"""KlustaKwik's cluster 1 is its outliers; Klusters keeps 0 for artefacts and 1 for multi-unit."""


def labelled_stem(path: Path) -> str | None:
    """The stem, in lower case, of the spike file that these labels are for."""
    found = CLU_NAME.fullmatch(path.name) or T_NAME.fullmatch(path.name)
    return found[1].casefold() if found else None


def is_clu(path: Path) -> bool:
    return bool(CLU_NAME.fullmatch(path.name))


def with_labels(file: SpikeFile, paths: Sequence[Path]) -> SpikeFile:
    """The file with the cells of one .clu file or of several .t files, instead of its own."""
    if not any(map(is_clu, paths)):
        cells = _mclust_cells(file, paths)
    elif len(paths) == 1:
        cells = _clu_cells(file, paths[0])
    else:
        raise SpikematchError(
            f"{paths[0]} and {paths[-1]} are two sortings of {file.path}; give one"
        )
    if not cells.any():
        warn(f"{paths[0]} puts no spike in a cell, so {file.path} counts as unsorted")
    return dataclasses.replace(file, cells=cells)


def _clu_cells(file: SpikeFile, path: Path) -> Integers:
    labels = read_numbers(path, MAX_LABEL_FILE_BYTES)[1:]
    if len(labels) != len(file.cells):
        raise SpikematchError(
            f"{path} has {len(labels)} labels after its first line, and {file.path} has "
            f"{len(file.cells)} spikes; give the spike file that was sorted"
        )
    return np.where(labels >= FIRST_CLU_CELL, labels, 0)


def read_mclust_times_us(path: Path) -> Integers:
    if path.stat().st_size > MAX_LABEL_FILE_BYTES:
        raise SpikematchError(
            f"{path} is over the limit of {MAX_LABEL_FILE_BYTES // 2**20} MiB for labels; "
            "check that it is the right file"
        )
    content = path.read_bytes()
    header = T_HEADER.match(content)
    data = content[header.end() if header else 0 :]
    narrow, wide = (np.frombuffer(data, f">u{size}", len(data) // size) for size in (4, 8))
    # Some versions of MClust write 64 bits under the name .t.
    looks_wide = len(data) % 8 == 0 and bool(np.all(wide < LATEST_US // TICK_US // 2))
    ticks = {".t32": narrow, ".t64": wide}.get(path.suffix.lower(), wide if looks_wide else narrow)
    times_us: Integers = ticks.astype(np.uint64).clip(0, LATEST_US).astype(np.int64) * TICK_US
    return times_us


def _mclust_cells(file: SpikeFile, paths: Sequence[Path]) -> Integers:
    cells, claims = np.zeros((2, len(file.cells)), np.int64)
    for cell, path in zip(_cell_numbers(paths), paths, strict=True):
        records = _records_at(file, read_mclust_times_us(path), path)
        cells[records] = cell
        claims[records] += 1
    if twice := np.count_nonzero(claims > 1):
        warn(f"{twice} spikes of {file.path} are in several clusters, and count as unsorted")
    return np.where(claims == 1, cells, 0)


def _cell_numbers(paths: Sequence[Path]) -> list[int]:
    names = [T_NAME.fullmatch(path.name) for path in paths]
    numbers = [int(name[2] or 0) if name else 0 for name in names]
    if all(numbers) and len(set(numbers)) == len(numbers):
        return numbers
    order = ", ".join(f"{cell} is {path.name}" for cell, path in enumerate(paths, 1))
    warn(f"the .t files' names give no distinct cell numbers from 1 up, so cell {order}")
    return list(range(1, len(paths) + 1))


def _records_at(file: SpikeFile, times_us: Integers, path: Path) -> Integers:
    """MClust rounds a time to its tick, and other writers cut it off."""
    if not len(times_us) or not len(file.cells):
        warn(f"{path} labels no spike, and makes no unit")
        return np.zeros(0, np.int64)
    order = np.argsort(file.timestamps_us, kind="stable")
    known_us = file.timestamps_us[order]
    places = np.searchsorted(known_us, times_us - TICK_US // 2).clip(max=len(order) - 1)
    found = np.abs(known_us[places] - times_us) <= TICK_US
    if found.mean() < 0.9:
        raise SpikematchError(
            f"only {found.sum()} of the {len(found)} times in {path} are spikes of {file.path}; "
            "give the spike file that was sorted"
        )
    if not found.all():
        warn(f"{np.count_nonzero(~found)} times in {path} are not in {file.path}, and are left out")
    records: Integers = np.unique(order[places[found]])
    return records
