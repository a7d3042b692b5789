"""Falcon's keys, and one to disarm."""

import os
import select
import sys
import termios
import tty
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from spikematch.control.frames import Frames

KEYS = {
    "r": "graph start",
    "t": "graph test",
    "s": "graph stop",
    "q": "quit",
    "k": "kill",
    "i": "info",
    "y": "graph yaml",
    "d": "documentation",
    " ": "disarm",
}
SAFE_KEYS = " s"
HELP = "keys: " + ", ".join(f"{k.strip() or 'space'} {v.split()[-1]}" for k, v in KEYS.items())


@contextmanager
def keyboard() -> Iterator[Callable[[], list[Frames]] | None]:
    """Gives a function for the requests typed since its last call; or None, with no terminal."""
    if not (sys.stdin and sys.stdin.isatty() and _in_foreground(fd := sys.stdin.fileno())):
        yield None
        return
    before = termios.tcgetattr(fd)
    tty.setcbreak(fd)
    try:
        yield lambda: [KEYS[key].encode().split() for key in _pressed(fd) if key in KEYS]
    finally:
        with suppress(termios.error):
            termios.tcsetattr(fd, termios.TCSAFLUSH, before)


def _in_foreground(fd: int) -> bool:
    """A background job that touches its terminal is suspended."""
    try:
        return os.tcgetpgrp(fd) == os.getpgrp()
    except OSError:
        return True  # The terminal does not control this process.


def _pressed(fd: int) -> str:
    typed = ""
    with suppress(OSError):
        if _in_foreground(fd) and select.select([fd], [], [], 0)[0]:
            typed = os.read(fd, 4096).decode(errors="replace")
    # Several at once are a paste or an escape sequence, which must not start a run.
    return typed if len(typed) == 1 else "".join(key for key in SAFE_KEYS if key in typed)
