"""The C that turns spikes into bits and compares them. Its callers have checked the shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikematch.engine.native import ffi, lib

Words = NDArray[np.uint32]
Counts = NDArray[np.int64]

_WORDS, _COUNTS = ffi.typeof("uint32_t[]"), ffi.typeof("int64_t[]")


def _words(array: Words) -> Any:
    return ffi.from_buffer(_WORDS, array)


def _counts(array: Counts) -> Any:
    return ffi.from_buffer(_COUNTS, array)


def encode(rows: Words, times_us: Counts, neurons: Counts, start_us: int, bin_us: int) -> int:
    """Returns the place of the first spike that does not fit, or their count."""
    spikes = _counts(times_us), _counts(neurons), len(neurons)
    return int(lib.sm_bits_encode(_words(rows), *rows.shape, *spikes, start_us, bin_us))


def count(rows: Words) -> int:
    return int(lib.sm_bits_count(_words(rows), rows.size))


def decode(rows: Words) -> tuple[Counts, Counts]:
    bins, neurons = np.empty((2, room := count(rows)), np.int64)
    found = lib.sm_bits_decode(_words(rows), *rows.shape, _counts(bins), _counts(neurons), room)
    return bins[:found], neurons[:found]


class NativePattern:
    def __init__(self, rows: Words, mask: Words | None) -> None:
        self._kept = _words(rows), ffi.NULL if mask is None else _words(mask)
        self._struct = ffi.new("struct sm_pattern *", (*self._kept, *rows.shape))

    def compare(self, rows: Words, first: int, places: int) -> tuple[Counts, Counts]:
        """Each row's spikes, and those shared with the pattern at each place from `first` on."""
        found = np.zeros(len(rows) + places, np.int64)
        spikes = _counts(found)
        shared = spikes + len(rows)
        lib.sm_bits_compare(self._struct, _words(rows), *rows.shape, spikes, shared, first, places)
        return found[: len(rows)], found[len(rows) :]
