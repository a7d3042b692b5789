"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from spikematch.errors import SpikematchError


@contextmanager
def replacing(path: Path, *, durable: bool = True, suffix: str = "") -> Iterator[Path]:
    """A name to write to, which takes `path` if the block succeeds. `durable` syncs it first."""
    draft = path.with_name(f".{path.stem[:50]}.{secrets.token_hex(4)}{suffix}")
    try:
        yield draft
        if durable:
            with draft.open("rb") as written:
                os.fsync(written.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def refuse_existing(path: Path) -> None:
    if os.path.lexists(path):
        raise SpikematchError(f"{path} exists, and is never overwritten; choose another name")


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """The same for a new file, which never replaces one."""
    refuse_existing(path)
    with replacing(path, durable=False, suffix=path.suffix.lower()) as draft:
        try:
            draft.touch(exist_ok=False)
        except OSError as error:
            raise SpikematchError(f"{path} cannot be made: {error.strerror}") from None
        draft.unlink()
        yield draft
        refuse_existing(path)
