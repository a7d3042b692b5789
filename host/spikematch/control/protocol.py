"""Where the control socket is, and what passes over it.

A request is a JSON frame, `{"version", "command", "arguments", "sent", "expires", "folder"}`,
followed by any binary attachments. With a `folder`, no other run carries it out. The reply is a
JSON frame, `{"result": {...}}` or `{"error": "..."}`, followed by the result's `attachments`.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spikematch.errors import SpikematchError
from spikematch.home import home

VERSION = 1
LARGEST_FRAME_BYTES = 256 << 20


def now() -> float:
    """Seconds on a clock that client and engine share, and that counts a suspend too."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


@contextmanager
def socket_path() -> Iterator[Path]:
    """The first run's socket, in a private folder of the home. Valid inside the block only.

    It leads through a descriptor, since a home can be longer than a socket path's 107 bytes.
    """
    folder = home() / "control"
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.stat().st_uid != os.geteuid():
        raise SpikematchError(
            f"{folder} belongs to another user; be that user, or set another SPIKEMATCH_HOME"
        )
    if folder.stat().st_mode & 0o077:
        folder.chmod(0o700)
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield Path(f"/proc/self/fd/{descriptor}/socket")
    finally:
        os.close(descriptor)
