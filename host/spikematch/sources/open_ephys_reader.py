"""From the messages of an Open Ephys plugin to whole blocks, for runs and for graphs."""

import json
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import zmq
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.neuralynx.packets import MAX_CHANNELS
from spikematch.sources.open_ephys_messages import Edge, MalformedError, Message, Samples

FALCON_OUTPUT_PORT = 3335
ZMQ_INTERFACE_PORT = 5556
QUEUED_BLOCKS = 128
HEARTBEAT_S = 2
MAX_EDGES = 1 << 16


class Break(NamedTuple):
    """The next message does not follow the last."""

    restarted: bool
    lost: int
    """Messages, apart from any that were malformed."""


class Malformed(NamedTuple):
    reason: str


class OtherStream(NamedTuple):
    name: str | None


class OtherChannels(NamedTuple):
    """A whole block had other channels than were expected, though perhaps as many."""

    channels: int


Finding = Samples | Break | Malformed | OtherStream | OtherChannels


class BlockReader:
    """Without `channels`, it learns them, and does so again whenever the acquisition restarts."""

    def __init__(
        self,
        read: Callable[[Sequence[bytes]], Message],
        channels: int | None = None,
        stream: str | None = None,
    ) -> None:
        self.messages = 0
        """Those that were well formed."""
        self.stream = self._named = stream
        self._read, self._learns = read, channels is None
        self._number: int | None = None
        self._unread = self._word = 0
        self._edges: deque[tuple[str | None, Edge]] = deque(maxlen=MAX_EDGES)
        self._parts: list[Samples] = []
        self._unbroken = False  # whether every part of the open block has been seen
        self._follows_a_break = False  # the next part
        self.chosen = list(range(channels or 0))
        """The numbers of the channels, where each has its own message."""
        self._confirmed = False

    def take(self, frames: Sequence[bytes]) -> Iterator[Finding]:
        try:
            number, content, stream = self._read(frames)
        except MalformedError as error:
            self._unread += 1
            yield Malformed(str(error))
            return
        self.messages += 1
        if (step := 1 if self._number is None else number - self._number) != 1:
            self._interrupt(restarted=step < 1)
            yield Break(step < 1, max(0, step - 1 - self._unread))
        self._number, self._unread = number, 0
        if isinstance(content, Edge):
            self._edges.append((stream, content))
        elif content and content.channel is None:
            self.stream = stream or self.stream
            yield self._finish(content)
        elif content:
            self.stream = stream if self.stream is None else self.stream
            yield from self._gather(content) if stream == self.stream else [OtherStream(stream)]

    def _interrupt(self, *, restarted: bool) -> None:
        self._unbroken, self._follows_a_break = False, True
        if restarted:
            self._parts, self._word = [], 0
            self._edges.clear()
            if self._learns:
                self.stream, self.chosen, self._confirmed = self._named, [], False

    def _gather(self, part: Samples) -> Iterator[Finding]:
        """Nothing marks a block's end, so it is given as soon as it has all of its channels."""
        parts = self._parts
        if parts and (part.first != parts[0].first or part.channel == parts[0].channel):
            if self._unbroken:
                yield from self._confirm([each.channel or 0 for each in parts])
            if self._learns and part.first <= parts[0].first:
                self.chosen, self._confirmed = [], False
            parts.clear()
            self._unbroken = not self._follows_a_break
        self._unbroken |= not parts and part.channel == 0
        self._follows_a_break = False
        parts.append(part)
        if len(parts) > MAX_CHANNELS:
            raise SpikematchError(
                f"Open Ephys sends over {MAX_CHANNELS} channels; choose fewer in the plugin"
            )
        if len(parts) == len(self.chosen) and [each.channel for each in parts] == self.chosen:
            if len({each.microvolts.size for each in parts}) > 1:
                yield Malformed("the channels of one block differ in length")
                return
            values = np.concatenate([each.microvolts for each in parts])
            yield self._finish(part._replace(microvolts=values))

    def _confirm(self, channels: list[int]) -> Iterator[Finding]:
        """A whole block shows which channels were chosen in the plugin."""
        known = self.chosen
        if known and (len(channels) != len(known) or (self._confirmed and channels != known)):
            yield OtherChannels(len(channels))
        self.chosen, self._confirmed = channels, True

    def _finish(self, block: Samples) -> Samples:
        return block if np.ndim(block.ttl) else block._replace(ttl=self._ttl(block))

    def _ttl(self, block: Samples) -> NDArray[np.uint32]:
        """An edge that came after its sample holds from this block's first."""
        rows = block.microvolts.shape[1]
        words = np.full(rows, self._word, np.uint32)
        own = [each for each in self._edges if each[0] in (None, self.stream)]
        self._edges.clear()
        for stream, edge in sorted(own, key=lambda each: each[1].sample):
            if edge.sample < block.first + rows:
                words[max(0, edge.sample - block.first) :] = self._word = edge.apply(self._word)
            else:
                self._edges.append((stream, edge))
        return words


class Subscription:
    """The sockets to one plugin. They close with their context."""

    def __init__(
        self, context: "zmq.Context[zmq.Socket[bytes]]", host: str, port: int, block_messages: int
    ) -> None:
        self.host, self.port, self._context = host, port, context
        self.socket = self._connect(
            zmq.SUB,
            port,
            subscribe=b"",
            rcvhwm=QUEUED_BLOCKS * block_messages,
            # So that a machine that has gone is seen to have gone.
            tcp_keepalive=1,
            tcp_keepalive_idle=1,
            tcp_keepalive_intvl=1,
            tcp_keepalive_cnt=3,
        )
        self._heart: zmq.Socket[bytes] | None = None
        beat = {"application": "spikematch", "uuid": str(uuid.uuid4()), "type": "heartbeat"}
        self._beat, self._beat_s = json.dumps(beat).encode(), 0.0

    def receive(self) -> list[bytes] | None:
        try:
            return self.socket.recv_multipart(zmq.NOBLOCK)
        except zmq.Again:
            return None

    def beat(self) -> None:
        """Call it often, to be listed as a client by the ZMQ Interface."""
        if (now_s := time.monotonic()) < self._beat_s:
            return
        # Unlike REQ, a DEALER need not have an answer before it asks again.
        self._heart = self._heart or self._connect(zmq.DEALER, self.port + 1, immediate=1, sndhwm=1)
        self._beat_s = now_s + HEARTBEAT_S / 20
        with suppress(zmq.Again):
            self._heart.send_multipart([b"", self._beat], zmq.NOBLOCK)
            self._beat_s = now_s + HEARTBEAT_S
            self._heart.recv_multipart(zmq.NOBLOCK)

    def _connect(self, kind: int, port: int, **options: Any) -> "zmq.Socket[bytes]":
        socket = self._context.socket(kind)
        for name, value in options.items():
            setattr(socket, name, value)
        try:
            socket.connect(f"tcp://{self.host}:{port}")
        except zmq.ZMQError as error:
            self._context.destroy(linger=0)
            raise SpikematchError(f"{self.host} is no host ({error}); check 'address'") from None
        return socket
