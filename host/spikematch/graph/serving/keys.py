"""CurveZMQ keys: making them, and admitting only the listed clients."""

import re
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq
from zmq.auth.certs import create_certificates, load_certificate
from zmq.utils import z85

from spikematch.errors import SpikematchError
from spikematch.threads import start_thread

SERVER, CLIENTS = "server", "clients"
KEY_CHARACTERS = 40


def make_keys(folder: str | Path, client: str) -> tuple[Path, Path]:
    """List a new client, and make the server's keys if need be.

    Returns the two files that the client needs: its secret key, and the server's public one.
    """
    _check_curve()
    if not re.fullmatch(r"\w[\w.-]{0,99}", client):
        raise SpikematchError(f"{client!r} cannot name a key; use letters, digits, '.' and '-'")
    folder = Path(folder)
    if (listed := folder / CLIENTS / f"{client}.key").exists():
        raise SpikematchError(f"{listed} exists; choose another name, or delete it first")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    listed.parent.mkdir(mode=0o700, exist_ok=True)
    if not (folder / f"{SERVER}.key_secret").exists():
        _make_pair(folder, SERVER)
    return _make_pair(listed.parent, client), folder / f"{SERVER}.key"


def _make_pair(folder: Path, name: str) -> Path:
    secret = folder / f"{name}.key_secret"
    secret.touch(0o600)  # private before the key is in it
    create_certificates(folder, name)
    return secret


def _check_curve() -> None:
    if not zmq.has("curve"):
        raise SpikematchError("this ZeroMQ was built without CURVE; install pyzmq from its wheel")


def public_key(file: str | Path) -> bytes:
    return _read(file, 0, "public")


def secret_key(file: str | Path) -> bytes:
    return _read(file, 1, "secret")


def _read(file: str | Path, place: int, kind: str) -> bytes:
    _check_curve()
    with suppress(OSError, ValueError, IndexError):
        key = load_certificate(Path(file).expanduser())[place]
        if key and len(key) == KEY_CHARACTERS and set(key) <= set(z85.Z85CHARS):
            return key
    raise SpikematchError(
        f"{file} holds no {kind} key; make keys with 'spikematch serve --keys DIR --make-key NAME'"
    )


class Gate:
    """Encrypts sockets, and looks each client up in the folder as it connects."""

    def __init__(self, folder: Path, refused: Callable[[str], None]) -> None:
        self._clients, self._refused = folder.absolute() / CLIENTS, refused
        self._secret = secret_key(folder / f"{SERVER}.key_secret")
        self._guarded: weakref.WeakSet[Any] = weakref.WeakSet()

    def secure(self, socket: Any) -> None:
        # ZeroMQ admits any key unless the socket's own context has someone to ask.
        if socket.context not in self._guarded:
            # pyzmq's authenticator would keep the context's owner from ending it. Through a
            # shadow, this socket is ours alone, and closes when the context ends.
            asked: Any = zmq.Context.shadow(socket.context.underlying).socket(zmq.REP)
            asked.bind("inproc://zeromq.zap.01")
            start_thread("keys", self._judge, asked)
            self._guarded.add(socket.context)
        socket.curve_secretkey, socket.curve_server = self._secret, True

    def _judge(self, asked: Any) -> None:
        """The frames are those of ZeroMQ's RFC 27."""
        with suppress(zmq.ContextTerminated), asked:
            while True:
                version, number, _, address, _, mechanism, *key = asked.recv_multipart()
                admitted = mechanism == b"CURVE" and self._lists(z85.encode(key[0]))
                if not admitted:
                    self._refused(address.decode(errors="replace"))
                verdict = b"200" if admitted else b"400"
                asked.send_multipart([version, number, verdict, b"", b"", b""])

    def _lists(self, key: bytes) -> bool:
        with suppress(OSError):
            for file in self._clients.glob("*.key"):
                with suppress(SpikematchError):
                    if public_key(file) == key:
                        return True
        return False
