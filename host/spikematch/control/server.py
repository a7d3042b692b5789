"""The engine's end of the control socket."""

import json
import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import zmq

from spikematch.control import protocol, registry
from spikematch.control.client import IdleError
from spikematch.control.frames import FrameSocket
from spikematch.errors import SpikematchError
from spikematch.home import home

# Bounds one call of `serve`, so that eager clients cannot starve the heartbeat.
MAX_REQUESTS_AT_ONCE = 16


@dataclass(frozen=True)
class Request:
    command: str
    sent: float
    expires: float | None
    arguments: dict[str, Any] = field(default_factory=dict)
    attachments: list[bytes] = field(default_factory=list)
    folder: str | None = None


Handler = Callable[[Request], dict[str, Any]]


class Server:
    """Answers from a table of commands, in the thread that calls `serve`. One for each run.

    It tends a `further` socket too. With no `commands` it tends only that, and needs no home.
    If its own socket is removed, it calls `on_loss` once, with the reason.
    """

    def __init__(
        self,
        commands: Mapping[str, Handler] | None,
        further: FrameSocket | None = None,
        *,
        folder: str | None = None,
        on_loss: Callable[[str], None] | None = None,
    ) -> None:
        self.commands, self._further = commands or {}, further
        self._folder, self._on_loss = folder, on_loss
        self._disarm_sent = -math.inf
        self._poller = zmq.Poller()
        self._slot: registry.Slot | None = None
        self._socket: zmq.Socket[bytes] | None = None
        with ExitStack() as stack:
            if commands is not None:
                self._slot = registry.Slot(stack)
                self._slot.record(folder)
                self._socket = _bind(stack, self._slot)
            self._resources = stack.pop_all()
        for socket in filter(None, [self._socket, further and further.socket]):
            self._poller.register(socket, zmq.POLLIN)

    def serve(self, timeout_s: float) -> None:
        """Wait this long for a request, and answer those that have come."""
        if self._further:
            timeout_s = min(timeout_s, self._further.timeout_s)
        self._poller.poll(round(timeout_s * 1000))
        if self._slot:
            self._check_slot(self._slot)
        if self._socket:
            self._serve_own(self._socket)
        if self._further:
            self._further.serve()

    def set_folder(self, folder: str | None) -> None:
        """Of the run that it now answers for."""
        if self._slot and folder != self._folder:
            self._folder = folder
            self._slot.record(folder)

    def _check_slot(self, slot: registry.Slot) -> None:
        if slot.take_disarm():
            self._answer(Request("disarm", self._disarm_sent, None))
        if self._on_loss and (reason := slot.loss()):
            on_loss, self._on_loss = self._on_loss, None
            on_loss(reason)

    def _serve_own(self, socket: "zmq.Socket[bytes]") -> None:
        waiting: list[tuple[Request, bytes]] = []
        for _ in range(MAX_REQUESTS_AT_ONCE):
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
        if request.folder not in (None, self._folder):
            return {"error": f"the run {request.folder} has ended"}
        if request.command == "disarm":
            self._disarm_sent = max(self._disarm_sent, min(request.sent, protocol.now()))
        elif request.command == "arm" and request.sent < self._disarm_sent:
            return {"error": "not armed, since a disarm came after it"}
        try:
            return {"result": self.commands[request.command](request)}
        except IdleError as error:
            return {"error": str(error), "idle": error.status}
        except (SpikematchError, OSError) as error:
            return {"error": str(error)}


def _bind(stack: ExitStack, slot: registry.Slot) -> "zmq.Socket[bytes]":
    socket: zmq.Socket[bytes] = stack.enter_context(zmq.Context()).socket(zmq.ROUTER)
    stack.callback(socket.close, linger=100)
    socket.maxmsgsize = protocol.LARGEST_FRAME_BYTES
    try:
        socket.bind(f"ipc://{slot.socket_path}")
    except zmq.ZMQError as error:
        raise SpikematchError(f"{home()} cannot hold a socket: {error.strerror}") from None
    slot.note_bound()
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
            folder=fields.get("folder"),
        )
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise SpikematchError("that is not a spikematch request") from None
