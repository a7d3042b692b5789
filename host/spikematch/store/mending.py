"""One writer for each file, and taking over from one that was killed."""

import fcntl
import os
import struct
from contextlib import ExitStack
from pathlib import Path

from spikematch.errors import SpikematchError

# HDF5's superblock of version 3, with 8-byte addresses, before its checksum.
SUPERBLOCK = struct.Struct("<8s4B4Q")
SIGNATURE = b"\x89HDF\r\n\x1a\n"
WORD, LARGEST_CHUNK_BYTES = 2**32 - 1, 4 << 20


def hold_for_writing(path: Path, stack: ExitStack) -> int:
    """Not with flock, which HDF5's readers use. Returns the descriptor."""
    descriptor = os.open(path, os.O_RDWR)
    stack.callback(os.close, descriptor)
    whole_file = struct.pack("hhqqi", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0).ljust(32, b"\0")
    try:
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, whole_file)
    except (BlockingIOError, PermissionError):
        raise SpikematchError(f"another program is writing {path}; stop it first") from None
    return descriptor


def mend(descriptor: int) -> None:
    """What h5clear does, which h5py lacks: clear the writer's flag, and own all of the file."""
    *form, flags, base, extension, end, root = SUPERBLOCK.unpack(
        os.pread(descriptor, SUPERBLOCK.size, 0)
    )
    if form != [SIGNATURE, 3, 8, 8]:
        raise SpikematchError("the file was rewritten by another program; start a new one")
    if flags:
        end = (
            max(end, os.fstat(descriptor).st_size) + LARGEST_CHUNK_BYTES
        )  # one may be half written
        os.ftruncate(descriptor, end)
        block = SUPERBLOCK.pack(*form, 0, base, extension, end, root)
        os.pwrite(descriptor, block + struct.pack("<I", _checksum(block)), 0)


def _checksum(data: bytes) -> int:
    """Jenkins's lookup3, as HDF5's format specifies."""

    def rotated(value: int, bits: int) -> int:
        return (value << bits | value >> 32 - bits) & WORD

    state = [0xDEADBEEF + len(data) & WORD] * 3
    for first in range(0, len(data), 12):
        added = struct.unpack("<3I", data[first : first + 12].ljust(12, b"\0"))
        a, b, c = (old + new & WORD for old, new in zip(state, added, strict=True))
        if first + 12 < len(data):
            for bits in 4, 6, 8, 16, 19, 4:
                a, b, c = b, c + b & WORD, (a - c & WORD) ^ rotated(c, bits)
            state = [a, b, c]
    a, b, c = c, a, b
    for bits in 14, 11, 25, 16, 4, 14, 24:
        a, b, c = b, c, (a ^ c) - rotated(c, bits) & WORD
    return int(c)
