"""A further socket for the server, whose requests and replies are lists of frames."""

import math
from collections.abc import Callable
from concurrent.futures import Future

import zmq

Frames = list[bytes]
Reply = Frames | Future[Frames]
"""Work that may be slow is done elsewhere, so that it holds up no heartbeat and no `disarm`."""

MAX_OWED = 256
LOOK_AGAIN_S = 0.001


class FrameSocket:
    """Makes a bound ROUTER socket answer as REP would, without one client waiting for another."""

    def __init__(self, socket: "zmq.Socket[bytes]", answer: Callable[[Frames], Reply]) -> None:
        self.socket, self._answer = socket, answer
        self._owed: list[tuple[Frames, Reply]] = []

    @property
    def timeout_s(self) -> float:
        """How long the server may wait before it calls `serve` again."""
        return LOOK_AGAIN_S if self._owed else math.inf

    def serve(self) -> None:
        """Take one request, since each may start or stop a run, and send what is ready."""
        if len(self._owed) < MAX_OWED and self.socket.poll(0):
            frames = self.socket.recv_multipart()
            # REP, too, drops a message with no empty frame after its return address.
            if b"" in frames:
                body = frames.index(b"") + 1
                self._owed.append((frames[:body], self._answer(frames[body:])))
        owed, self._owed = self._owed, []
        held_up = set()
        for address, reply in owed:
            if address[0] in held_up or (isinstance(reply, Future) and not reply.done()):
                held_up.add(address[0])
                self._owed.append((address, reply))
            else:
                frames = reply.result() if isinstance(reply, Future) else reply
                self.socket.send_multipart(address + frames)
