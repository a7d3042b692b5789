"""A camera's tracker, for an amplifier that has none."""

import socket
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import zmq

from spikematch.config.quantities import parse_address
from spikematch.decoder.frames import LONGEST_BYTES, TIME, Frame, read_frames
from spikematch.decoder.streams import TRACKING
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, text
from spikematch.graph.processor import Context, Inputs, Outputs
from spikematch.graph.states import shown
from spikematch.graph.streams import MULTICHANNEL, Port, Stream
from spikematch.graph.tasks import Packets, PythonProcessor

TURN_MESSAGES = 256
SILENCE_S = 3
FARTHEST_US = 500_000
"""From the amplifier's time. The decoder learns nothing at a frame that is further."""
MAX_WARNINGS = 20


def _address(typed: Any) -> tuple[str, str, int]:
    scheme, _, rest = text(typed).strip().partition("://")
    if scheme not in ("udp", "tcp"):
        raise SpikematchError("give udp://HOST:PORT to listen, or tcp://HOST:PORT to subscribe")
    return scheme, *parse_address(rest)


class PositionSource(PythonProcessor):
    """Read a tracker's frames from UDP or ZeroMQ. `clock` stamps those that have no time."""

    inputs, outputs = (Port("clock", MULTICHANNEL, 0),), (Port("tracking", TRACKING),)
    options = (Option("address", _address, help="udp://HOST:PORT, or tcp://HOST:PORT."),)
    states = (shown("frames", 0), shown("n_malformed", 0, "Messages."), shown("port", 0))
    nap_s = 0.002

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        if layout.replay:
            raise SpikematchError("its tracker is live, and cannot be replayed")
        return super().build(layout, inputs)

    def describe(self, inputs: Inputs) -> Mapping[str, Stream]:
        self._has_clock = bool(inputs["clock"])
        return {"tracking": Stream(TRACKING)}

    def start(self, context: Context) -> None:
        self._now_us: int | None = None
        self._warned: set[str] = set()
        self._began_s = time.monotonic()
        scheme, host, port = self.settings["address"]
        with ExitStack() as stack:
            try:
                self._receive = (self._listen if scheme == "udp" else self._subscribe)(stack)
            except (OSError, zmq.ZMQError) as error:
                raise SpikematchError(
                    f"cannot use {scheme}://{host}:{port} ({error.strerror}); check 'address'"
                ) from None
            self._closing = stack.pop_all()

    def process(self, port: str, slot: int, packets: Packets) -> None:
        if len(times_us := self.join_rows(packets)[0]):
            self._now_us = int(times_us[-1])

    def produce(self) -> float:
        frames = self._read()
        for place, (time_us, row) in enumerate(frames, 1):
            if time_us is None:
                # Of several that have waited, only the last is where the animal is now.
                time_us = self._now_us if place == len(frames) else None
                if not self._has_clock:
                    self._warn(f"a frame has no {TIME}, and is skipped; connect the input 'clock'")
            elif self._now_us is not None and abs(time_us - self._now_us) > FARTHEST_US:
                self._warn(f"a frame's {TIME} is far from the amplifier's; correct it, or omit it")
            if time_us is not None:
                self.emit("tracking", time_us, row)
                self.cells["frames"].value += 1
        if not self.cells["frames"].value and time.monotonic() > self._began_s + SILENCE_S:
            self._warn("no frames yet; start the tracker and the amplifier, and check 'address'")
        return self.nap_s

    def stop(self) -> None:
        self._closing.close()
        frames, malformed = (self.cells[name].value for name in ("frames", "n_malformed"))
        self.log("UPDATE", f"{frames} frames, {malformed} malformed messages")

    def _read(self) -> list[Frame]:
        frames = []
        for _ in range(TURN_MESSAGES):
            try:
                frames += read_frames(self._receive())
            except (BlockingIOError, zmq.Again):
                break
            except SpikematchError as error:
                self.cells["n_malformed"].value += 1
                self._warn(f"a message is skipped: {error}")
        return frames

    def _listen(self, stack: ExitStack) -> Callable[[], bytes]:
        link = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        link.bind(self.settings["address"][1:])
        link.setblocking(False)
        self.cells["port"].value = link.getsockname()[1]
        return lambda: link.recv(LONGEST_BYTES)

    def _subscribe(self, stack: ExitStack) -> Callable[[], bytes]:
        _, host, port = self.settings["address"]
        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        stack.callback(context.destroy, linger=0)
        link = context.socket(zmq.SUB)
        link.subscribe(b"")
        link.connect(f"tcp://{host}:{port}")
        self.cells["port"].value = port
        # Any topic comes first.
        return lambda: link.recv_multipart(zmq.NOBLOCK)[-1]

    def _warn(self, line: str) -> None:
        if line not in self._warned and len(self._warned) < MAX_WARNINGS:
            self._warned.add(line)
            self.log("WARNING", line)
