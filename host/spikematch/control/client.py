"""The user's end of the control socket."""

import json
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import zmq

from spikematch.control import protocol
from spikematch.errors import SpikematchError
from spikematch.home import home

TIMEOUT_S = 5.0


class NoEngineError(SpikematchError):
    """No run has the control socket of this home."""


class IdleError(NoEngineError):
    """A server has it, and is running no graph."""

    def __init__(self, message: str, status: dict[str, Any]) -> None:
        super().__init__(message)
        self.status = status


def status() -> dict[str, Any]:
    """The running engine's summary so far, with the keys of `summary.json`."""
    return request("status")


def arm() -> dict[str, Any]:
    """Clear a latched fault and allow pulses. Returns the status, once that is in force."""
    return request("arm")


def disarm() -> dict[str, Any]:
    """Returns the status, once every line is low."""
    return request("disarm", better_late=True)


def request(
    command: str,
    arguments: Mapping[str, Any] | None = None,
    attachments: Sequence[bytes] = (),
    *,
    timeout_s: float = TIMEOUT_S,
    better_late: bool = False,
) -> dict[str, Any]:
    """Have the engine carry out a command.

    Unless it is `better_late` than never, the request expires half way to the time-out, so that
    the engine never starts on it after we have given up.
    """
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
    with protocol.socket_path() as path, context.socket(zmq.REQ) as link:
        link.linger = 0
        if not _is_listening(path):
            raise NoEngineError(
                f"no engine is running with the home {home()}; start one with 'spikematch run'"
            )
        sent = protocol.now()
        head = {
            "version": protocol.VERSION,
            "command": command,
            "arguments": dict(arguments or {}),
            "sent": sent,
            "expires": None if better_late else sent + timeout_s / 2,
        }
        link.connect(f"ipc://{path}")
        link.send_multipart([json.dumps(head).encode(), *attachments])
        while not link.poll(250):
            if not _is_listening(path) and not link.poll(100):
                raise NoEngineError("the run ended before it could answer")
            if protocol.now() > sent + timeout_s:
                raise SpikematchError(
                    f"the engine did not answer within {timeout_s:g} s; "
                    "see whether its process is suspended or still starting"
                )
        first, *attached = link.recv_multipart()
    reply = json.loads(first)
    if "idle" in reply:
        raise IdleError(reply["error"], reply["idle"])
    if "error" in reply:
        raise SpikematchError(reply["error"])
    return dict(reply["result"]) | ({"attachments": attached} if attached else {})


def _is_listening(path: Path) -> bool:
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
