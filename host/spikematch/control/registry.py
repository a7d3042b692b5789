"""Which runs a home has. Each holds a numbered slot: a socket, and a lock file that names the run.

The lock dies with its process, so whoever gets it knows that the slot's socket is stale.
"""

import fcntl
import json
import os
import re
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from spikematch.control import protocol

RECORD_VERSION = 1


@dataclass(frozen=True)
class Entry:
    slot: int
    pid: int | None
    folder: str | None
    """None for a server that runs no graph."""

    def __str__(self) -> str:
        name = f"the run {self.folder}" if self.folder else "the engine"
        return f"{name} (process {self.pid})" if self.pid else name


class Slot:
    """The lowest that is free, held until the stack closes."""

    def __init__(self, stack: ExitStack) -> None:
        first = stack.enter_context(protocol.socket_path())
        number = 0
        while (lock := _take_lock(first, number)) is None:
            number += 1
        stack.callback(os.close, lock)
        self._lock, self.socket_path = lock, _file(first, "socket", number)
        self._disarm_file = _file(first, "disarm", number)
        self._public_path = self.socket_path.parent.resolve() / self.socket_path.name
        self._bound: os.stat_result | None = None
        self.socket_path.unlink(missing_ok=True)
        self.take_disarm()
        stack.callback(self._remove_socket)

    def note_bound(self) -> None:
        self._bound = self.socket_path.stat()

    def record(self, folder: str | None) -> None:
        fields = {"version": RECORD_VERSION, "pid": os.getpid(), "folder": folder}
        with suppress(OSError):  # on a full disk, the socket still works
            os.ftruncate(self._lock, os.pwrite(self._lock, json.dumps(fields).encode(), 0))

    def loss(self) -> str | None:
        """Why clients can no longer find the socket, if they cannot."""
        if self._is_ours(self._public_path):
            return None
        return f"its control socket {self._public_path} was removed"

    def take_disarm(self) -> bool:
        """Whether `leave_disarm` was called since the last time."""
        try:
            self._disarm_file.unlink()
        except OSError:
            return False
        return True

    def _is_ours(self, path: Path) -> bool:
        try:
            return self._bound is not None and os.path.samestat(path.stat(), self._bound)
        except OSError:
            return False

    def _remove_socket(self) -> None:
        if self._is_ours(self.socket_path):
            self.socket_path.unlink(missing_ok=True)


@contextmanager
def socket_of(entry: Entry) -> Iterator[Path]:
    with protocol.socket_path() as first:
        yield _file(first, "socket", entry.slot)


def running() -> list[Entry]:
    """In the order of their slots."""
    with protocol.socket_path() as first:
        return [_read(first, slot) for slot, path in _sockets(first) if is_listening(path)]


def killed(*, forget: bool = False) -> list[Entry]:
    """The runs that died without closing their sockets."""
    found = []
    with protocol.socket_path() as first:
        for slot, path in _sockets(first):
            if is_listening(path) or (lock := _take_lock(first, slot)) is None:
                continue
            try:
                if path.exists():
                    found.append(_read(first, slot))
                if forget:
                    path.unlink(missing_ok=True)
            finally:
                os.close(lock)
    return found


def leave_disarm(entry: Entry) -> None:
    """For when it wakes. A suspended process takes no connection, and so queues no request."""
    with suppress(OSError), protocol.socket_path() as first:
        _file(first, "disarm", entry.slot).touch()


def is_listening(path: Path) -> bool:
    """ZeroMQ would wait for an absent engine to appear; a plain connection tells at once."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except (FileNotFoundError, ConnectionRefusedError):
            return False
        except BlockingIOError:
            pass  # Its queue is full, so it is there.
    return True


def _file(first: Path, kind: str, slot: int) -> Path:
    return first.with_name(f"{kind}-{slot}" if slot else kind)


def _sockets(first: Path) -> list[tuple[int, Path]]:
    names = (
        re.fullmatch(r"socket(?:-([1-9][0-9]*))?", path.name) for path in first.parent.iterdir()
    )
    return sorted((int(name[1] or 0), first.with_name(name[0])) for name in names if name)


def _take_lock(first: Path, slot: int) -> int | None:
    lock = os.open(_file(first, "lock", slot), os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(lock)
        if isinstance(error, BlockingIOError):
            return None
        raise
    return lock


def _read(first: Path, slot: int) -> Entry:
    try:
        fields = json.loads(_file(first, "lock", slot).read_bytes())
        return Entry(slot, fields["pid"], fields["folder"])
    except (OSError, ValueError, KeyError, TypeError):
        return Entry(slot, None, None)  # an older engine leaves the file empty
