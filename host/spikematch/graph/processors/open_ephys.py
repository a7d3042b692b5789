"""The Open Ephys GUI as an amplifier, through either of its ZeroMQ plugins."""

import json
import math
import time
import uuid
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from spikematch.config.quantities import parse_address
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, text, whole
from spikematch.graph.processor import Context, Inputs, Outputs
from spikematch.graph.processors.amplifiers import (
    CHANNEL_MAP,
    NO_LIMIT,
    NPACKETS,
    RATE_HZ,
    TRIGGER,
    UPDATES,
    FedSource,
    batch_size,
)
from spikematch.graph.processors.arrivals import ArrivalClock
from spikematch.graph.processors.open_ephys_messages import (
    Edge,
    MalformedError,
    Message,
    Samples,
    read_falcon_output,
    read_zmq_interface,
)
from spikematch.graph.states import shown
from spikematch.neuralynx.packets import MAX_CHANNELS

POLL_MS = 2
QUEUED_BLOCKS = 128
SILENCE_S = 3
HEARTBEAT_S = 2
MAX_WARNINGS = 20
MAX_EDGES = 1 << 16
RESTART_US = 1_000_000
"""The engine takes a shorter step back for a packet that was overtaken."""

OPTIONS = (
    Option("address", text, "127.0.0.1", "Of the machine that runs Open Ephys."),
    Option("nchannels", whole(1, MAX_CHANNELS), 384, "As many as the plugin sends."),
    Option("sample rate", RATE_HZ, 30_000.0),
    replace(CHANNEL_MAP, help="Each port's channels, from 0. By default, `data` has all."),
    batch_size(1),
    replace(NPACKETS, help="It ends after this many messages. 0 is no limit."),
    UPDATES,
    *TRIGGER,
)


class _Subscriber(FedSource):
    """What both plugins need: a socket, counts of what went wrong, and an honest clock."""

    states = (shown("n_malformed", 0, "Messages."), shown("n_lost", 0, "Messages."))
    read: Callable[[Sequence[bytes]], Message]

    def configure(self) -> None:
        given = self.settings
        self.channels, self.rate_hz = given["nchannels"], given["sample rate"]
        self.tick_us, self.ends = 1e6 / self.rate_hz, bool(given["npackets"])
        self._host, self._port = parse_address(f"{given['address']}:{given['port']}")
        super().configure()

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        outputs = super().build(layout, inputs)
        assert layout.amplifier
        layout.amplifier.node.own["limit"] = NO_LIMIT  # the engine would count samples
        return outputs

    def start(self, context: Context) -> None:
        self._messages = self._unread = 0
        self._number: int | None = None
        self._newest: int | None = None  # the last sample that the engine was given
        self._next = 0  # the sample that should come next
        self._skipping = False
        self._warned: set[str] = set()
        self._clock, self._began_s = ArrivalClock(), time.monotonic()
        self._clock.idle(time.monotonic_ns())
        self._zmq: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = self._connect(
            zmq.SUB, self._port, subscribe=b"", rcvhwm=QUEUED_BLOCKS * self._block_messages
        )

    def produce(self) -> float | None:
        for _ in range(self._block_messages):
            try:
                frames = self._socket.recv_multipart(zmq.NOBLOCK)
            except zmq.Again:
                self._wait()
                break
            self._receive(frames)
            if self.ends and self._messages == self.settings["npackets"]:
                return None
        return 0

    def stop(self) -> None:
        self._zmq.destroy(linger=0)
        malformed, lost = (self.cells[name].value for name in ("n_malformed", "n_lost"))
        self.log("UPDATE", f"{self._messages} messages, {malformed} malformed, {lost} lost")

    @property
    def _block_messages(self) -> int:
        return 1

    def _receive(self, frames: Sequence[bytes]) -> None:
        try:
            message = self.read(frames)
        except MalformedError as error:
            self._unread += 1
            self._refuse(str(error))
        else:
            self._messages += 1
            self._follow(message.number)
            self._take(message)

    def _take(self, message: Message) -> None:
        if isinstance(message.content, Samples):
            self._feed(message.content)

    def _interrupt(self, *, restarted: bool) -> None:
        """The message in hand does not follow the last."""
        if restarted:
            self._clock.restart()
        else:
            self._clock.lose()

    def _connect(self, kind: int, port: int, **options: Any) -> "zmq.Socket[bytes]":
        socket = self._zmq.socket(kind)
        for name, value in options.items():
            setattr(socket, name, value)
        try:
            socket.connect(f"tcp://{self._host}:{port}")
        except zmq.ZMQError as error:
            self._zmq.destroy(linger=0)
            raise SpikematchError(f"{self._host} is no host ({error}); check 'address'") from None
        return socket

    def _wait(self) -> None:
        self._clock.idle(time.monotonic_ns())
        self._socket.poll(POLL_MS)
        if self._newest is None and time.monotonic() > self._began_s + SILENCE_S:
            self._warn(
                f"no samples yet from {self._host}:{self._port}; "
                "start the acquisition, and check the plugin's port"
            )

    def _follow(self, number: int) -> None:
        step = 1 if self._number is None else number - self._number
        if step != 1:
            self._interrupt(restarted=step < 1)
        if (lost := step - 1 - self._unread) > 0:
            self.cells["n_lost"].value += lost
            self._warn("messages are being lost; send fewer channels, or free a core")
        self._number, self._unread = number, 0

    def _feed(self, block: Samples) -> None:
        channels, rows = block.microvolts.shape
        self._check_channels(channels)
        # Falcon Output drops the rate's fraction.
        if block.rate_hz and not math.isclose(block.rate_hz, self.rate_hz, rel_tol=1e-4, abs_tol=1):
            raise SpikematchError(
                f"Open Ephys sends {block.rate_hz:g} Hz, not {self.rate_hz:g}; set 'sample rate'"
            )
        if not np.isfinite(block.microvolts).all():
            self._refuse("a sample is not a number")
            return
        if block.first < self._next:
            self._clock.restart()
            self.log("INFO", f"the acquisition began again, at sample {block.first}")
        self._next = block.first + rows
        due_ns = self._clock.due_ns(round(self._next * self.tick_us * 1000), time.monotonic_ns())
        skip = self._overlap(block.first)
        self._skipping = skip >= rows
        if not self._skipping:
            ttl = np.broadcast_to(block.ttl, rows)[skip:]
            numbers = np.arange(block.first + skip, self._next)
            self.feed(numbers, block.microvolts.T[skip:], ttl, due_ns)
            self._newest = self._next - 1

    def _overlap(self, first: int) -> int:
        """How many samples to leave out, so that two acquisitions never join without a gap."""
        if self._newest is None or (self._newest - first) * self.tick_us > RESTART_US + 1:
            return 0
        if first > self._newest and not self._skipping:
            return 0
        self._warn("sample numbers went back by under a second; those that repeat are left out")
        return max(0, self._newest + 2 - first)

    def _check_channels(self, count: int) -> None:
        if count != self.channels:
            raise SpikematchError(
                f"Open Ephys sends {count} channels, not {self.channels}; "
                "set 'nchannels', or choose the channels in the plugin"
            )

    def _refuse(self, reason: str) -> None:
        self.cells["n_malformed"].value += 1
        if self.cells["n_malformed"].value == 1:
            self.log("WARNING", f"a message is malformed, and left out: {reason}")

    def _warn(self, warning: str) -> None:
        if warning not in self._warned and len(self._warned) < MAX_WARNINGS:
            self._warned.add(warning)
            self.log("WARNING", warning)


class OpenEphysZMQ(_Subscriber):
    """Read the Falcon Output plugin of Open Ephys, in µV. Timestamps are sample numbers."""

    options = (Option("port", whole(1, 65535), 3335), *OPTIONS)
    read = staticmethod(read_falcon_output)


class OpenEphysZMQInterface(_Subscriber):
    """Read the ZMQ Interface plugin of Open Ephys, in µV. Timestamps are sample numbers."""

    options = (
        Option("port", whole(1, 65534), 5556, "The heartbeat goes to the next."),
        Option("stream", text, None, "Its name. By default, the first that sends samples."),
        *OPTIONS,
    )
    read = staticmethod(read_zmq_interface)

    def start(self, context: Context) -> None:
        super().start(context)
        self._stream: str | None = self.settings["stream"]
        self._edges: deque[tuple[str | None, Edge]] = deque(maxlen=MAX_EDGES)
        self._word = 0
        self._parts: list[Samples] = []
        self._unbroken = False  # whether every part of the open block has been seen
        self._follows_a_break = False  # the next part
        self._chosen = list(range(self.channels))
        self._confirmed = False
        # Unlike REQ, a DEALER need not have an answer before it asks again.
        self._heart = self._connect(zmq.DEALER, self._port + 1, immediate=1, sndhwm=1)
        beat = {"application": "spikematch", "uuid": str(uuid.uuid4()), "type": "heartbeat"}
        self._beat, self._beat_s = json.dumps(beat).encode(), 0.0

    def produce(self) -> float | None:
        if (now_s := time.monotonic()) >= self._beat_s:
            self._beat_s = now_s + HEARTBEAT_S / 20
            with suppress(zmq.Again):
                self._heart.send_multipart([b"", self._beat], zmq.NOBLOCK)
                self._beat_s = now_s + HEARTBEAT_S
                self._heart.recv_multipart(zmq.NOBLOCK)
        return super().produce()

    @property
    def _block_messages(self) -> int:
        return self.channels

    def _interrupt(self, *, restarted: bool) -> None:
        super()._interrupt(restarted=restarted)
        self._unbroken, self._follows_a_break = False, True
        if restarted:
            self._parts, self._word = [], 0
            self._edges.clear()

    def _take(self, message: Message) -> None:
        content, stream = message.content, message.stream
        if isinstance(content, Edge):
            self._edges.append((stream, content))
        elif content and content.channel is None:
            self._feed(content._replace(ttl=self._ttl(content)))
        elif content:
            self._stream = stream if self._stream is None else self._stream
            if stream == self._stream:
                self._gather(content)
            else:
                self._warn(
                    f"skipping the stream {stream!r:.80}, since 'stream' is {self._stream!r}"
                )

    def _gather(self, part: Samples) -> None:
        """Nothing marks a block's end, so it is fed as soon as it has all of its channels."""
        parts = self._parts
        if parts and (part.first != parts[0].first or part.channel == parts[0].channel):
            if self._unbroken:
                self._confirm([each.channel or 0 for each in parts])
            parts.clear()
            self._unbroken = not self._follows_a_break
        self._unbroken |= not parts and part.channel == 0
        self._follows_a_break = False
        parts.append(part)
        if len(parts) > MAX_CHANNELS:
            raise SpikematchError(
                f"Open Ephys sends over {MAX_CHANNELS} channels; choose fewer in the plugin"
            )
        if len(parts) == self.channels and [each.channel for each in parts] == self._chosen:
            if len({each.microvolts.size for each in parts}) > 1:
                self._refuse("the channels of one block differ in length")
                return
            block = part._replace(microvolts=np.concatenate([each.microvolts for each in parts]))
            self._feed(block._replace(ttl=self._ttl(block)))

    def _confirm(self, channels: list[int]) -> None:
        """A whole block shows which channels were chosen in the plugin."""
        self._check_channels(len(channels))
        if self._confirmed and channels != self._chosen:
            raise SpikematchError("Open Ephys now sends other channels; start the run again")
        self._chosen, self._confirmed = channels, True

    def _ttl(self, block: Samples) -> NDArray[np.uint32]:
        """An edge that came after its sample holds from this block's first."""
        rows = block.microvolts.shape[1]
        words = np.full(rows, self._word, np.uint32)
        own = [each for each in self._edges if each[0] in (None, self._stream)]
        self._edges.clear()
        for stream, edge in sorted(own, key=lambda each: each[1].sample):
            if edge.sample < block.first + rows:
                words[max(0, edge.sample - block.first) :] = self._word = edge.apply(self._word)
            else:
                self._edges.append((stream, edge))
        return words
