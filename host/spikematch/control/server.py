"""The engine's end of the control socket."""

import fcntl
import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import zmq

from spikematch.control import protocol
from spikematch.control.client import IdleError
from spikematch.control.frames import FrameSocket
from spikematch.errors import SpikematchError
from spikematch.home import home

# Bounds one call of `serve`, so that eager clients cannot starve the heartbeat.
MOST_REQUESTS_AT_ONCE = 16


@dataclass(frozen=True)
class Request:
    command: str
    sent: float
    expires: float | None
    arguments: dict[str, Any] = field(default_factory=dict)
    attachments: list[bytes] = field(default_factory=list)


Handler = Callable[[Request], dict[str, Any]]


class Server:
    """Answers from a table of commands, in the thread that calls `serve`. One for each home.

    It tends a `further` socket too. With no `commands` it tends only that, and needs no home.
    """

    def __init__(
        self, commands: Mapping[str, Handler] | None, further: FrameSocket | None = None
    ) -> None:
        self.commands, self._further = commands or {}, further
        self._poller = zmq.Poller()
        with ExitStack() as stack:
            self._socket = None if commands is None else _bind(stack)
            self._resources = stack.pop_all()
        for socket in filter(None, [self._socket, further and further.socket]):
            self._poller.register(socket, zmq.POLLIN)

    def serve(self, timeout_s: float) -> None:
        """Wait this long for a request, and answer those that have come."""
        if self._further:
            timeout_s = min(timeout_s, self._further.patience_s)
        self._poller.poll(round(timeout_s * 1000))
        if self._socket:
            self._serve_own(self._socket)
        if self._further:
            self._further.serve()

    def _serve_own(self, socket: "zmq.Socket[bytes]") -> None:
        waiting: list[tuple[Request, bytes]] = []
        for _ in range(MOST_REQUESTS_AT_ONCE):
            if not socket.poll(0):
                break
            client, *frames = socket.recv_multipart()
            try:
                waiting.append((_parse(frames), client))
            except SpikematchError as error:
                _reply(socket, client, {"error": str(error)})
        # ZeroMQ takes clients in turn, which could put an `arm` after the `disarm` that undid it.
        for request, client in sorted(waiting, key=lambda each: each[0].sent):
            _reply(socket, client, self._answer(request))

    def close(self) -> None:
        self._resources.close()

    def _answer(self, request: Request) -> dict[str, Any]:
        if request.command not in self.commands:
            return {"error": f"the engine has no command {request.command!r}"}
        if request.expires is not None and protocol.now() > request.expires:
            return {"error": f"the engine was too busy to {request.command} in time; try again"}
        try:
            return {"result": self.commands[request.command](request)}
        except IdleError as error:
            return {"error": str(error), "idle": error.status}
        except (SpikematchError, OSError) as error:
            return {"error": str(error)}


def _bind(stack: ExitStack) -> "zmq.Socket[bytes]":
    path = stack.enter_context(protocol.socket_path())
    # Binding replaces whatever socket is there. The lock dies with its process, so whoever
    # gets it knows that such a socket is stale.
    lock = stack.enter_context(path.with_name("lock").open("w"))
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise SpikematchError(f"another run has the control socket of {home()}") from None
    stack.callback(path.unlink, missing_ok=True)
    socket: zmq.Socket[bytes] = stack.enter_context(zmq.Context()).socket(zmq.ROUTER)
    stack.callback(socket.close, linger=100)
    socket.maxmsgsize = protocol.LARGEST_FRAME_BYTES
    try:
        socket.bind(f"ipc://{path}")
    except zmq.ZMQError as error:
        raise SpikematchError(f"{home()} cannot hold a socket: {error.strerror}") from None
    return socket


def _reply(socket: "zmq.Socket[bytes]", client: bytes, reply: dict[str, Any]) -> None:
    attachments = reply.get("result", {}).pop("attachments", ())
    socket.send_multipart([client, b"", json.dumps(reply).encode(), *attachments])


def _parse(frames: list[bytes]) -> Request:
    try:
        _, head, *attachments = frames
        fields = json.loads(head)
        if fields["version"] != protocol.VERSION:
            raise SpikematchError("the engine is of another version of spikematch; restart the run")
        return Request(
            command=str(fields["command"]),
            sent=float(fields["sent"]),
            expires=None if fields["expires"] is None else float(fields["expires"]),
            arguments=dict(fields["arguments"]),
            attachments=attachments,
        )
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise SpikematchError("that is not a spikematch request") from None
