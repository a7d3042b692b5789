"""The compiled extension, and memory for it to work in."""

from typing import Any

from spikematch.engine._native import ffi, lib

__all__ = ["Block", "ffi", "lib"]

ALIGNMENT = 64


class Block:
    """Zeroed memory on a cache line's boundary. It lives as long as this object."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._owner = ffi.new("char[]", size + ALIGNMENT)
        self.pointer: Any = self._owner + -int(ffi.cast("uintptr_t", self._owner)) % ALIGNMENT
