"""A processor's options: the readers of `config.options`, and one for events."""

from typing import Any

from spikematch.config.options import *  # noqa: F403
from spikematch.config.options import text
from spikematch.errors import SpikematchError

MAX_EVENT_BYTES = 128


def event(typed: Any) -> str:
    if not 0 < len(text(typed).encode()) <= MAX_EVENT_BYTES or not typed.isprintable():
        raise SpikematchError(f"an event is 1 to {MAX_EVENT_BYTES} bytes of printable text")
    return str(typed)
