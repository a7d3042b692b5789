"""The engine's end of the control socket."""

import fcntl
import json
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import zmq

from spikematch.control import protocol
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
    """Answers from a table of commands, in the thread that calls `serve`. One for each home."""

    def __init__(self, commands: Mapping[str, Handler]) -> None:
        self.commands = commands
        with ExitStack() as stack:
            path = stack.enter_context(protocol.socket_path())
            # Binding replaces whatever socket is there. The lock dies with its process, so whoever
            # gets it knows that such a socket is stale.
            lock = stack.enter_context(path.with_name("lock").open("w"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise SpikematchError(f"another run has the control socket of {home()}") from None
            stack.callback(path.unlink, missing_ok=True)
            self._socket = stack.enter_context(zmq.Context()).socket(zmq.ROUTER)
            stack.callback(self._socket.close, linger=100)
            self._socket.maxmsgsize = protocol.LARGEST_FRAME_BYTES
            try:
                self._socket.bind(f"ipc://{path}")
            except zmq.ZMQError as error:
                raise SpikematchError(f"{home()} cannot hold a socket: {error.strerror}") from None
            self._resources = stack.pop_all()

    def serve(self, timeout_s: float) -> None:
        """Wait this long for a request, and answer those that have come."""
        waiting: list[tuple[Request, bytes]] = []
        for turn in range(MOST_REQUESTS_AT_ONCE):
            if not self._socket.poll(0 if turn else round(timeout_s * 1000)):
                break
            client, *frames = self._socket.recv_multipart()
            try:
                waiting.append((_parse(frames), client))
            except SpikematchError as error:
                self._reply(client, {"error": str(error)})
        # ZeroMQ takes clients in turn, which could put an `arm` after the `disarm` that undid it.
        for request, client in sorted(waiting, key=lambda each: each[0].sent):
            self._reply(client, self._answer(request))

    def close(self) -> None:
        self._resources.close()

    def _answer(self, request: Request) -> dict[str, Any]:
        if request.command not in self.commands:
            return {"error": f"the engine has no command {request.command!r}"}
        if request.expires is not None and protocol.now() > request.expires:
            return {"error": f"the engine was too busy to {request.command} in time; try again"}
        try:
            return {"result": self.commands[request.command](request)}
        except (SpikematchError, OSError) as error:
            return {"error": str(error)}

    def _reply(self, client: bytes, reply: dict[str, Any]) -> None:
        self._socket.send_multipart([client, b"", json.dumps(reply).encode()])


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
