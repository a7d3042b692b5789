"""The Open Ephys GUI as an amplifier, through its Falcon Output or ZMQ Interface plugin."""

import math
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import zmq

from spikematch.errors import SpikematchError
from spikematch.neuralynx.packets import MAX_CHANNELS
from spikematch.sources.base import READ_TIMEOUT_S, Block, Gap, Source, StreamInfo
from spikematch.sources.open_ephys_messages import (
    FALCON_TTL_LINES,
    TTL_LINES,
    Message,
    Samples,
    read_falcon_output,
    read_zmq_interface,
)
from spikematch.sources.open_ephys_reader import (
    FALCON_OUTPUT_PORT,
    ZMQ_INTERFACE_PORT,
    BlockReader,
    Break,
    Finding,
    Malformed,
    OtherChannels,
    OtherStream,
    Subscription,
)

OPEN_TIMEOUT_S = 5
MEASURED_BLOCKS = 4
"""Their mean length is the delay."""
MIN_DELAY_US = 9000
"""The published loop with short blocks. What the hardware holds cannot be seen from here."""
JITTER_US = 10_000
"""A block holds what the hardware has delivered, and the USB board delivers every 10 ms."""
MAX_SKIPPED_MESSAGES = 4 * MAX_CHANNELS
"""Of other streams, in a row. After so many, the plugin no longer sends ours."""
RESTARTED = "the acquisition in Open Ephys began again"


class _Identity(NamedTuple):
    """What must stay the same for the units to mean the same cells."""

    channels: int
    rate_hz: float
    stream: str | None
    chosen: list[int]

    def change_from(self, old: "_Identity") -> str:
        if self.channels != old.channels:
            return f"{self.channels} channels, not {old.channels}"
        if self.rate_hz != old.rate_hz:
            return f"{self.rate_hz:g} Hz, not {old.rate_hz:g}"
        if self.stream != old.stream:
            return f"the stream {self.stream!r:.80}, not {old.stream!r:.80}"
        return "other channels"


class _Plugin:
    """Whichever one publishes at a port: only the ZMQ Interface's messages have several parts."""

    def __init__(
        self, context: "zmq.Context[zmq.Socket[bytes]]", host: str, port: int, stream: str | None
    ) -> None:
        self.subscription = Subscription(context, host, port, MAX_CHANNELS)
        self.monitor = self.subscription.socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self.reader = BlockReader(self._read, stream=stream)
        self.is_interface = False
        self.first_blocks: list[Samples] = []

    def _read(self, frames: Sequence[bytes]) -> Message:
        message = (read_zmq_interface if len(frames) > 1 else read_falcon_output)(frames)
        self.is_interface = len(frames) > 1
        return message


class OpenEphysSource(Source):
    """With no port, it takes whichever plugin sends at its default port, Falcon Output first."""

    jitter_us = JITTER_US

    def __init__(
        self, host: str = "127.0.0.1", port: int | None = None, stream: str | None = None
    ) -> None:
        self._host, self._stream = host, stream
        self._ports = [port] if port else [FALCON_OUTPUT_PORT, ZMQ_INTERFACE_PORT]
        self._context: zmq.Context[zmq.Socket[bytes]] | None = None
        self._identity: _Identity | None = None

    def open(self) -> StreamInfo:
        self._context = zmq.Context()
        plugins = [_Plugin(self._context, self._host, port, self._stream) for port in self._ports]
        self._plugin = plugin = self._first_to_send(plugins)
        for other in plugins:
            if other is not plugin:
                other.subscription.socket.close(linger=0)
        self._ports = [plugin.subscription.port]
        self._poller = zmq.Poller()
        for socket in plugin.subscription.socket, plugin.monitor:
            self._poller.register(socket, zmq.POLLIN)

        last = plugin.first_blocks[-1]
        if not 0 < last.rate_hz < math.inf:
            raise SpikematchError("this plugin does not say its sample rate; update it")
        if self._stream not in (None, plugin.reader.stream):
            raise SpikematchError(self._other_stream(plugin.reader.stream))
        self._identity = self._identity or self._identify(last)
        self._next = last.first + last.microvolts.shape[1]
        self._ready: deque[Block | Gap] = deque()
        self._cause: str | None = None
        self._skipped = 0  # messages of other streams, since the last block
        rows = np.mean([each.microvolts.shape[1] for each in plugin.first_blocks])
        self.delay_us = max(MIN_DELAY_US, round(rows * 1e6 / last.rate_hz))
        name = "ZMQ Interface" if plugin.is_interface else "Falcon Output"
        stream = f", stream {plugin.reader.stream!r:.80}" if plugin.reader.stream else ""
        return StreamInfo(
            channels=len(last.microvolts),
            rate_hz=last.rate_hz,
            digital_inputs=TTL_LINES if plugin.is_interface else FALCON_TTL_LINES,
            description=f"{name} at port {self._ports[0]}{stream}, in blocks of {rows:.0f} samples",
        )

    def read(self) -> Block | Gap | None:
        plugin, deadline_s = self._plugin, time.monotonic() + READ_TIMEOUT_S
        if plugin.is_interface:
            plugin.subscription.beat()
        while not self._ready:
            if frames := plugin.subscription.receive():
                for finding in plugin.reader.take(frames):
                    self._take(finding)
                if time.monotonic() > deadline_s + 1:  # a flood of messages with no samples
                    return None
                continue
            ready = dict(
                self._poller.poll(max(0, math.ceil((deadline_s - time.monotonic()) * 1e3)))
            )
            if not ready:
                return None
            if plugin.subscription.socket not in ready:
                raise ConnectionError("the connection to Open Ephys was lost")
        return self._ready.popleft()

    def close(self) -> None:
        if self._context:
            self._context.destroy(linger=0)
        self._context = None

    def _first_to_send(self, plugins: list[_Plugin]) -> _Plugin:
        poller = zmq.Poller()
        for plugin in plugins:
            poller.register(plugin.subscription.socket, zmq.POLLIN)
        deadline_s, obstacle = time.monotonic() + OPEN_TIMEOUT_S, None
        where = f"{self._host}:{' or '.join(map(str, self._ports))}"
        while (left_s := deadline_s - time.monotonic()) > 0:
            poller.poll(math.ceil(left_s * 1000))
            for plugin in plugins:
                frames = plugin.subscription.receive()
                for finding in plugin.reader.take(frames) if frames else ():
                    if isinstance(finding, Samples):
                        plugin.first_blocks.append(finding)
                    elif isinstance(finding, Malformed):
                        obstacle = (
                            f"what comes from {self._host}:{plugin.subscription.port} cannot be "
                            f"read: {finding.reason}; check the plugin's port"
                        )
                    elif isinstance(finding, OtherStream):
                        obstacle = self._other_stream(finding.name)
                if len(plugin.first_blocks) >= MEASURED_BLOCKS:
                    # Falcon Output costs less, so it wins if it is sending at all.
                    return next(each for each in plugins if each.first_blocks)
        raise SpikematchError(
            obstacle
            or f"no samples from Open Ephys at {where}; put Falcon Output or ZMQ Interface in its "
            "signal chain, start the acquisition, and check the plugin's port"
        )

    def _other_stream(self, name: str | None) -> str:
        return (
            f"the plugin sends the stream {name!r:.80}, not {self._stream!r:.80}; choose it there"
        )

    def _identify(self, block: Samples) -> _Identity:
        reader = self._plugin.reader
        return _Identity(len(block.microvolts), block.rate_hz, reader.stream, reader.chosen)

    def _take(self, finding: Finding) -> None:
        assert self._identity
        if isinstance(finding, Samples):
            self._check(self._identify(finding))
            self._give(finding)
            self._skipped = 0
        elif isinstance(finding, OtherStream):
            self._skipped += 1
            if self._skipped > MAX_SKIPPED_MESSAGES:
                self._check(self._identity._replace(stream=finding.name))
        elif isinstance(finding, OtherChannels):
            self._check(self._identity._replace(channels=finding.channels, chosen=[]))
        elif isinstance(finding, Malformed):
            self._cause = self._cause or f"a message of Open Ephys is malformed: {finding.reason}"
        elif isinstance(finding, Break) and finding.restarted:
            self._cause = RESTARTED
        elif isinstance(finding, Break) and finding.lost:
            self._cause = self._cause or (
                f"messages of Open Ephys were lost: {finding.lost}; "
                "send fewer channels, or free a core"
            )

    def _check(self, now: _Identity) -> None:
        assert self._identity
        if now != self._identity:
            change = now.change_from(self._identity)
            raise SpikematchError(f"Open Ephys now sends {change}; start a new run")

    def _give(self, block: Samples) -> None:
        if not np.isfinite(block.microvolts).all():
            self._cause = self._cause or "Open Ephys sent a sample that is not a number"
            return
        if block.first < self._next:  # Falcon Output's messages count on over a restart
            self._cause = RESTARTED
        elif block.first > self._next:
            self._cause = self._cause or "Open Ephys skipped samples"
        if self._cause:
            self._ready.append(Gap(self._cause))
        self._cause, self._next = None, block.first + block.microvolts.shape[1]
        self._ready.append(Block(block.first, block.microvolts.T, block.ttl))
