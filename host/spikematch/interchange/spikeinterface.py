"""SpikeInterface sortings, and the folders that they are saved in."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError, warn
from spikematch.interchange.sorting import Sorting, make_sorting
from spikematch.recordings.arrays import read_array
from spikematch.recordings.spikeinterface import (
    core,
    is_zarr,
    read_json,
    reading,
    require_no_pickle,
)

GROUP_PROPERTIES = ("KSLabel", "quality")
"""Later ones overrule."""
NUMPY_INFO, NPZ_FILE = "numpysorting_info.json", "sorting_cached.npz"


def is_sorting(source: object) -> bool:
    return hasattr(source, "to_spike_vector")


def find_sorting_folder(path: Path) -> Path | None:
    """The folder itself, or the one within an analyzer's or a sorter's."""
    for folder in path, path / "sorting", path / "sorter_output" / "sorting":
        if (folder / NUMPY_INFO).is_file() or (folder / NPZ_FILE).is_file():
            return folder
        if is_zarr(folder) and (folder / "spikes").is_dir():
            return folder
    return None


def from_interface(sorting: Any, path: Path | None = None) -> Sorting:
    return _from_vector(
        path or Path(type(sorting).__name__),
        sorting.get_sampling_frequency(),
        sorting.to_spike_vector(),
        list(sorting.unit_ids),
        [sorting.get_property(key) for key in GROUP_PROPERTIES],
    )


def read_sorting_folder(folder: Path) -> Sorting:
    with reading(folder):
        if is_zarr(folder):
            require_no_pickle(folder)
            return from_interface(core("zarrextractors").ZarrSortingExtractor(folder), folder)
        verdicts = [_property(folder, key) for key in GROUP_PROPERTIES]
        if (folder / NUMPY_INFO).is_file():
            info = read_json(folder / NUMPY_INFO)
            rate_hz, ids = info["sampling_frequency"], info["unit_ids"]
            spikes = read_array(folder / "spikes.npy")
        else:
            old = core().NpzSortingExtractor(folder / NPZ_FILE)
            rate_hz, ids, spikes = old.sampling_frequency, old.unit_ids, old.to_spike_vector()
        return _from_vector(folder, rate_hz, spikes, list(ids), verdicts)


def _property(folder: Path, key: str) -> Any:
    path = folder / "properties" / f"{key}.npy"
    if not path.exists():
        return None
    with suppress(SpikematchError):
        return read_array(path)
    warn(f"{path} is pickled or damaged and is not read, so noise clusters may be offered as units")
    return None


def _from_vector(
    path: Path, rate_hz: float, spikes: Any, ids: list[Any], verdicts: list[Any]
) -> Sorting:
    numbers = [int(each) for each in map(str, ids) if each.isdecimal() and len(each) < 10]
    if len(set(numbers)) < len(ids):
        numbers = list(range(1, len(ids) + 1))
        warn(f"the units of {path} have no plain numbers, so they are cells 1, 2, ... in order")
    groups = {
        number: str(verdict)
        for each in verdicts
        if each is not None
        for number, verdict in zip(numbers, each, strict=True)
        if str(verdict) not in ("", "unsorted")
    }
    clusters = np.array(numbers, np.int64)[spikes["unit_index"]]
    samples, segments = spikes["sample_index"], spikes["segment_index"]
    return make_sorting(path, float(rate_hz), samples, clusters, groups, segments)
