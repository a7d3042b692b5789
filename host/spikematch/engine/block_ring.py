"""The shared memory through which an adapter's blocks reach the real-time thread."""

import mmap
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spikematch.engine.native import ffi, lib
from spikematch.neuralynx.packets import RAW_MICROVOLTS

CAPACITY = 8192
"""In samples: over a quarter of a second at 30 kHz."""
SAMPLE_TYPES = {np.dtype("=i2"): lib.SM_SAMPLES_INT16, np.dtype("=f4"): lib.SM_SAMPLES_FLOAT32}


class BlockRing:
    """One process's view of it. Both give the same file, eventfd and figures."""

    def __init__(
        self, memory: int, wake: int, microvolts: ArrayLike, rate_hz: float, delay_us: int
    ) -> None:
        gains = (np.asarray(microvolts, float) / RAW_MICROVOLTS).astype(np.float32)
        self._gains = ffi.from_buffer("float[]", gains)
        self.pointer = ffi.new(
            "struct sm_block_ring *",
            (ffi.NULL, len(gains), CAPACITY, rate_hz, delay_us, wake, self._gains),
        )
        self.size_bytes: int = lib.sm_block_ring_memory(self.pointer)
        os.ftruncate(memory, self.size_bytes)
        mapping = mmap.mmap(memory, self.size_bytes, mmap.MAP_SHARED | mmap.MAP_POPULATE)
        self._memory = ffi.from_buffer(mapping)
        self.pointer.shared = ffi.cast("struct sm_shared_ring *", self._memory)
        self._block = ffi.new("struct sm_block *")

    def timestamp_us(self, sample: int) -> int:
        return int(lib.sm_block_ring_timestamp(self.pointer, sample))

    def put(
        self,
        first: int,
        samples: NDArray[Any],
        ttl: NDArray[Any] | None,
        arrived_ns: int,
        due_ns: int,
        allowance_ns: int,
    ) -> bool:
        """Returns whether there was room. The fields are those of `struct sm_block`."""
        if samples.shape[1:] != (len(self._gains),) or (
            ttl is not None and ttl.shape != samples.shape[:1]
        ):
            raise ValueError("the block does not have the ring's shape")
        if samples.dtype not in SAMPLE_TYPES:
            samples = samples.astype(np.float32)
        words = ffi.NULL
        if ttl is not None:
            words = ffi.from_buffer("uint32_t[]", ttl.astype(np.uint32))
        values = ffi.cast("char *", samples.__array_interface__["data"][0])
        self._block[0] = (
            *(first, len(samples), SAMPLE_TYPES[samples.dtype], values, *samples.strides, words),
            *(arrived_ns, due_ns, allowance_ns),
        )
        return bool(lib.sm_block_ring_put(self.pointer, self._block))

    def restart(self) -> None:
        lib.sm_block_ring_restart(self.pointer)

    def end(self) -> None:
        lib.sm_block_ring_end(self.pointer)
