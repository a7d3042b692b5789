"""New files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from spikematch.errors import SpikematchError


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A name to write to. The file takes `path` if the block succeeds, and never replaces one."""

    def check() -> None:
        if os.path.lexists(path):
            raise SpikematchError(f"{path} exists, and is never overwritten; choose another name")

    check()
    draft = path.with_name(f".{path.stem[:50]}.{secrets.token_hex(4)}{path.suffix.lower()}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise SpikematchError(f"{path} cannot be made: {error.strerror}") from None
    draft.unlink()
    try:
        yield draft
        check()
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
