"""Spikes as bins × 32-bit words. Neuron n is bit n % 32 of word n // 32, from the lowest."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spikematch.engine import bits
from spikematch.engine.bits import Counts, Words
from spikematch.errors import SpikematchError

LONGEST_BIN_US = 3_600_000_000
LARGEST_BLOCK_BYTES = 16 << 30


def words_for(neurons: int) -> int:
    return -(-neurons // 32)


def as_words(rows: ArrayLike) -> Words:
    """Bins × words. One bin may be given flat."""
    array = np.asarray(rows)
    if array.dtype != np.uint32:
        if array.size and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >> 32):
            raise SpikematchError("words are whole numbers from 0 to 2**32 - 1")
        array = array.astype(np.uint32)
    if array.ndim not in (1, 2):
        raise SpikematchError(f"give bins × words, not the shape {array.shape}")
    return np.ascontiguousarray(array if array.ndim == 2 else array[None])


def as_counts(values: ArrayLike, what: str) -> Counts:
    array = np.asarray(values).ravel()
    if array.dtype.kind == "f" and np.all(np.abs(array) < 2**62):
        array = np.floor(array)
    elif array.dtype.kind not in "iu":
        raise SpikematchError(f"{what} must be finite numbers")
    return np.ascontiguousarray(array, np.int64)


def check_bin(bin_us: int) -> None:
    if not 1 <= bin_us <= LONGEST_BIN_US or bin_us % 1:
        raise SpikematchError("a bin is a whole number of microseconds, up to an hour")


def encode(
    times_us: ArrayLike,
    neurons: ArrayLike,
    shape: tuple[int, int],
    bin_us: int = 1000,
    start_us: int = 0,
) -> Words:
    """Spikes in any order, as `shape`: bins × words. Several in one bin give one bit."""
    times, owners = as_counts(times_us, "spike times"), as_counts(neurons, "neurons")
    check_bin(bin_us)
    if len(times) != len(owners):
        raise SpikematchError(f"{len(times)} spike times come with {len(owners)} neurons")
    if min(shape) < 0 or 4 * int(shape[0]) * int(shape[1]) > LARGEST_BLOCK_BYTES:
        raise SpikematchError(f"encode up to {LARGEST_BLOCK_BYTES >> 30} GiB at a time")
    rows = np.zeros(shape, np.uint32)
    if (misfit := bits.encode(rows, times, owners, int(start_us), int(bin_us))) < len(times):
        raise SpikematchError(
            f"the spike of neuron {owners[misfit]} at {times[misfit]} µs is outside "
            f"{32 * shape[1]} neurons from {start_us} to {start_us + shape[0] * bin_us} µs"
        )
    return rows


def decode(rows: ArrayLike, bin_us: int = 1000, start_us: int = 0) -> tuple[Counts, Counts]:
    """Each spike's time, which is the start of its bin, and its neuron."""
    bins, neurons = bits.decode(as_words(rows))
    return start_us + bins * bin_us, neurons


class Overlap(NamedTuple):
    """Counts of spikes, for a pattern laid at one place or at each of many."""

    shared: Counts
    seen: Counts
    """In the data, whether or not they are in the pattern."""
    wanted: int

    @property
    def differences(self) -> Counts:
        """The Hamming distance: 0 where the two are equal."""
        return self.seen + self.wanted - 2 * self.shared

    @property
    def similarity(self) -> Any:
        """Jaccard's: shared spikes, over those in either."""
        return self.shared / np.maximum(1, self.seen + self.wanted - self.shared)


class Pattern:
    """Bins × words to look for. With a `mask`, which is one bin, other neurons do not count."""

    def __init__(self, rows: ArrayLike, mask: ArrayLike | None = None) -> None:
        self.rows, self.mask = as_words(rows).copy(), None
        if mask is not None:
            self.mask = as_words(mask).copy()
            if self.mask.shape != (1, self.rows.shape[1]):
                raise SpikematchError(f"the mask is one bin of {self.rows.shape[1]} words")
            self.rows &= self.mask
        self.spikes = bits.count(self.rows)
        self._native = bits.NativePattern(self.rows, self.mask)

    def compare(self, rows: ArrayLike) -> Overlap:
        """Lay it at each bin of these from which it fits."""
        rows, bins = self._fitting(rows), max(1, len(self.rows))
        spikes, shared = self._native.compare(rows, 0, max(0, len(rows) - bins + 1))
        return Overlap(shared, moving_sums(spikes, bins), self.spikes)

    def contribute(self, rows: Words) -> tuple[Counts, Counts]:
        """For a stream: each bin's spikes, and what they add to places that end from there on."""
        overhang = max(0, len(self.rows) - 1)
        return self._native.compare(self._fitting(rows), -overhang, len(rows) + overhang)

    def _fitting(self, rows: ArrayLike) -> Words:
        if (rows := as_words(rows)).shape[1] != self.rows.shape[1]:
            raise SpikematchError(
                f"the pattern has {self.rows.shape[1]} words, not {rows.shape[1]}"
            )
        return rows


def moving_sums(values: Counts, bins: int) -> Counts:
    sums = values.cumsum()
    found = sums[bins - 1 :].copy()
    found[1:] -= sums[: len(found) - 1] if len(found) else 0
    return found
