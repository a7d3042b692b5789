"""Find the sockets of Trodes by name, and follow them when they move."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import zmq

from spikematch.decoder.trodes.workspace import read_address
from spikematch.errors import SpikematchError, import_extra

TIMEOUT_MS = 2000
PERIOD_S = 0.5
GLANCE_MS = 20


class Network:
    """A thread looks the names up again and again, so that no reader ever waits for that."""

    def __init__(self, address: str, names: Sequence[str]) -> None:
        msgpack = import_extra("msgpack", "decoder")
        self.pack: Callable[[Any], bytes] = msgpack.packb
        self.unpack: Callable[[bytes], Any] = msgpack.unpackb
        self.address = address
        self.endpoints = dict.fromkeys(names, "")
        """The newest known of each."""
        self.answers = False
        """Whether Trodes did, at the last look."""
        self._zmq: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._wanted, self._closing = threading.Event(), False
        self._thread = threading.Thread(target=self._keep_looking, name="trodes", daemon=True)
        self._thread.start()

    def look_again(self) -> None:
        self._wanted.set()

    def connect(self, kind: int, endpoint: str, **options: Any) -> "zmq.Socket[bytes]":
        socket = self._zmq.socket(kind)
        for name, value in {"linger": 0, **options}.items():
            setattr(socket, name, value)
        # What ZeroMQ takes for no host name stays silent, like any other host that is not there.
        with suppress(zmq.ZMQError):
            socket.connect(endpoint)
        return socket

    def close(self) -> None:
        """With every socket that `connect` gave."""
        self._closing = True
        self._wanted.set()
        self._thread.join()
        self._zmq.destroy(linger=0)

    def _keep_looking(self) -> None:
        while not self._closing:
            try:
                self._look()
                self.answers = True
            except (TimeoutError, zmq.ZMQError, SpikematchError, ValueError, TypeError, KeyError):
                self.answers = False
            self._wanted.wait(PERIOD_S if self.answers else GLANCE_MS / 1000)
            self._wanted.clear()

    def _look(self) -> None:
        with self.connect(zmq.SUB, self.address, subscribe=b"") as beacon:
            directory = self._reachable(self._receive(beacon)["replyEndpoint"])
        with self.connect(zmq.REQ, directory) as link:
            for name in self.endpoints:
                link.send(self.pack({"tag": "get", "name": name, "endpoint": ""}), zmq.NOBLOCK)
                with suppress(SpikematchError):  # a name that is not there yet has no address
                    self.endpoints[name] = self._reachable(self._receive(link))

    def _receive(self, socket: "zmq.Socket[bytes]") -> Any:
        for _ in range(TIMEOUT_MS // GLANCE_MS):
            if not self._closing and socket.poll(GLANCE_MS):
                return self.unpack(socket.recv())
        raise TimeoutError

    def _reachable(self, endpoint: Any) -> str:
        """A socket that is bound to every interface is found at Trodes' own host."""
        host, _, port = str(endpoint).rpartition(":")
        if host in ("tcp://0.0.0.0", "tcp://*"):
            host = self.address.rpartition(":")[0]
        return read_address(f"{host}:{port}")
