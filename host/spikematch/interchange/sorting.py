"""Spike times that another program found in a continuous recording."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError, warn

MAX_SPIKES = 50_000_000
MAX_CLUSTERS = 4096
NOT_UNITS = ("noise", "mua")


@dataclass(frozen=True, eq=False)
class Sorting:
    path: Path
    rate_hz: float
    samples: NDArray[np.int64]  # from the start of the spike's segment
    segments: NDArray[np.int64] | None  # None where there is only one
    cells: NDArray[np.int64]  # from 1; noise and multi-unit clusters are left out


def make_sorting(
    path: Path,
    rate_hz: float,
    samples: NDArray[Any],
    clusters: NDArray[Any],
    groups: Mapping[int, str],
    segments: NDArray[Any] | None = None,
) -> Sorting:
    """Clusters keep their numbers, so that a neuron has one number in both programs."""
    arrays = [samples, clusters] if segments is None else [samples, clusters, segments]
    if any(each.dtype.kind not in "iu" or each.shape != (samples.size,) for each in arrays):
        raise SpikematchError(
            f"{path} does not hold one whole-numbered time and cluster for each spike; "
            "save the sorting again"
        )
    if len(samples) > MAX_SPIKES:
        raise SpikematchError(f"{path} has over {MAX_SPIKES:,} spikes; sort a shorter recording")
    numbers = np.unique(clusters).tolist()
    units = [n for n in numbers if 0 <= n < 2**31 and groups.get(n, "").lower() not in NOT_UNITS]
    if not units:
        raise SpikematchError(
            f"{path} has no cluster but noise and multi-unit ones; label some as good"
        )
    if len(units) > MAX_CLUSTERS:
        raise SpikematchError(
            f"{path} has {len(units)} units, and the limit is {MAX_CLUSTERS}; label some as noise"
        )
    kept = np.isin(clusters, units) & (samples >= 0) & (samples < 2**40)
    cells = clusters[kept].astype(np.int64)
    if units[0] == 0:
        spare = min(max([*numbers, *groups]), 2**31) + 1
        cells[cells == 0] = spare
        warn(f"cluster 0 of {path} becomes cell {spare}, since cell 0 means unsorted")
    segments = None if segments is None else segments[kept].astype(np.int64)
    return Sorting(path, rate_hz, samples[kept].astype(np.int64), segments, cells)
