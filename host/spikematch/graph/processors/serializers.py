"""Processors that write any stream to files, or publish it, as Falcon 1.3 does."""

import math
import re
from collections.abc import Mapping
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
import zmq
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.graph.encodings.binary import BinaryEncoder
from spikematch.graph.encodings.encoder import Encoded
from spikematch.graph.encodings.fields import ENCODINGS, FORMATS
from spikematch.graph.encodings.files import RecordFile
from spikematch.graph.encodings.flat import FlatEncoder
from spikematch.graph.encodings.text import YamlEncoder, preamble
from spikematch.graph.options import Option, anything, choice, flag, number, text, whole
from spikematch.graph.processor import Context, Inputs
from spikematch.graph.streams import ANY, Port, Stream
from spikematch.graph.tasks import Packets, PythonProcessor

ENCODERS = {"binary": BinaryEncoder, "yaml": YamlEncoder, "flatbuffer": FlatEncoder}
LAST_PORT = 65535
LINGER_MS = 500


def _format(typed: Any) -> str:
    """Falcon's manual has `nodata`."""
    return "headeronly" if text(typed).strip().lower() == "nodata" else choice(*FORMATS)(typed)


def _folder(typed: Any) -> str:
    """Falcon's manual has `run:/`, with one slash."""
    return re.sub(r"^(\w+):/(?!/)", r"\1://", text(typed))


ENCODING = Option("encoding", choice(*ENCODINGS), "binary", "binary, yaml or flatbuffer.")
FORMAT = Option("format", _format, "full", "full, compact, headeronly, streamheader or none.")


class _Serializer(PythonProcessor):
    inputs = (Port("data", ANY, 1, 256),)

    def describe(self, inputs: Inputs) -> Mapping[str, Stream]:
        self._streams = inputs["data"]
        return {}

    def start(self, context: Context) -> None:
        kind, format = ENCODERS[self.settings["encoding"]], self.settings["format"]
        self._encoders = [
            kind(stream, slot, format, self.runner.texts)
            for slot, stream in enumerate(self._streams)
        ]
        self._taken = [0] * len(self._streams)
        with ExitStack() as stack:
            self._open(context, stack)
            self._closing = stack.pop_all()

    def process(self, port: str, slot: int, packets: Packets) -> None:
        numbers = self._taken[slot] + np.arange(len(packets))
        self._taken[slot] += len(packets)
        if self.settings["format"] != "none":
            kept = self._keep(slot, len(packets))
            self._deliver(slot, self._encoders[slot].encode(packets[kept], numbers[kept]))

    def stop(self) -> None:
        self._closing.close()

    def _open(self, context: Context, stack: ExitStack) -> None:
        raise NotImplementedError

    def _keep(self, slot: int, count: int) -> slice | NDArray[np.bool_]:
        return slice(None)

    def _deliver(self, slot: int, encoded: Encoded) -> None:
        raise NotImplementedError


class Throttle:
    """Skips a share of the packets, evenly, which grows while a ring stays too full."""

    def __init__(self, threshold: float, smooth: float) -> None:
        self.threshold, self.smooth = threshold, smooth
        self.level, self.skipped = 0.0, 0

    def keep(self, count: int, fill: float) -> NDArray[np.bool_]:
        self.level += self.smooth * ((fill > self.threshold) - self.level)
        rarer = min(self.level, 1 - self.level)
        chosen = np.zeros(count, bool)
        if rarer * (count + 1) > 1:
            every = math.floor(1 / rarer)
            chosen[every - 1 :: every] = True
        kept = ~chosen if self.level < 0.5 else chosen
        self.skipped += count - int(kept.sum())
        return kept


class FileSerializer(_Serializer):
    """Write each slot's packets to a file of its own."""

    options = (
        Option("path", _folder, "run://", "The folder."),
        ENCODING,
        FORMAT,
        Option("overwrite", flag, False, "Otherwise a file that exists is an error."),
        Option("preamble", flag, True, "Begin each file with a description of its records."),
        Option("throttle/enabled", flag, False, "Skip packets evenly when behind.", ("throttle",)),
        Option("throttle/threshold", number("", 0, 1), 0.3, "The ring's fill that means behind."),
        Option("throttle/smooth", number("", 0, 1), 0.5, "Higher reacts faster."),
        Option("time out us", anything, None, "Ignored."),
    )
    nap_s = 0.02

    def configure(self) -> None:
        self.paths.check_output(self.settings["path"])

    def started(self) -> None:
        given = self.settings
        for slot, (file, stream) in enumerate(zip(self._files, self._streams, strict=True)):
            opening = preamble(self.name, stream, slot, given["format"], given["encoding"])
            file.begin(opening if given["preamble"] else b"")

    def stop(self) -> None:
        super().stop()
        for stream, throttle in zip(self._streams, self._throttles, strict=True):
            if throttle.skipped:
                self.log("WARNING", f"the throttle skipped {throttle.skipped} of {stream.name}")

    def _open(self, context: Context, stack: ExitStack) -> None:
        given = self.settings
        throttle = given["throttle/threshold"], given["throttle/smooth"]
        self._throttles = [Throttle(*throttle) for _ in self._streams]
        folder = context.paths.resolve(given["path"], "run")
        suffix = "yaml" if given["encoding"] == "yaml" else "bin"
        self._files: list[RecordFile] = []
        for slot, stream in enumerate(self._streams):
            path = context.paths.allow(folder / f"{self.name}.{slot}_{stream.name}.{suffix}")
            self._files.append(stack.enter_context(closing(RecordFile(path, given["overwrite"]))))

    def _keep(self, slot: int, count: int) -> slice | NDArray[np.bool_]:
        if not self.settings["throttle/enabled"]:
            return slice(None)
        ring = self.runner.inputs["data", slot]
        return self._throttles[slot].keep(count, (count + ring.waiting) / ring.capacity)

    def _deliver(self, slot: int, encoded: Encoded) -> None:
        self._files[slot].write(encoded)


class ZMQSerializer(_Serializer):
    """Publish each packet as one ZeroMQ message."""

    options = (
        Option("port", whole(0, LAST_PORT), 7777, "Slot k is on this + k. 0 takes free ones."),
        ENCODING,
        FORMAT,
        Option("interleave", flag, False, "All slots share the port.", ("interleaved",)),
    )
    nap_s = 0.002
    endpoints: list[str]
    """Where each slot is published, during a run."""

    def describe(self, inputs: Inputs) -> Mapping[str, Stream]:
        last = self.settings["port"] + len(inputs["data"]) - 1
        if last > LAST_PORT and not self.settings["interleave"]:
            raise SpikematchError(f"its last slot would be on port {last}; give a lower port")
        return super().describe(inputs)

    def _open(self, context: Context, stack: ExitStack) -> None:
        # Ending a context of its own is what frees the ports before the next run.
        own = zmq.Context()
        stack.callback(own.term)
        port, rings = self.settings["port"], self.runner.inputs.values()
        if self.settings["interleave"]:
            room = sum(ring.capacity for ring in rings)
            self._sockets = [_publisher(own, context, stack, port, room)] * len(rings)
        else:
            self._sockets = [
                _publisher(own, context, stack, port and port + slot, ring.capacity)
                for slot, ring in enumerate(rings)
            ]
        self.endpoints = [socket.last_endpoint.decode() for socket in self._sockets]
        for stream, endpoint in zip(self._streams, self.endpoints, strict=True):
            self.log("INFO", f"{stream.name} is published on {endpoint}")

    def _deliver(self, slot: int, encoded: Encoded) -> None:
        send = self._sockets[slot].send
        for message in encoded.messages():
            send(message)


def _publisher(own: Any, context: Context, stack: ExitStack, port: int, room: int) -> Any:
    """It holds `room` messages for a slow subscriber, who then misses some."""
    socket = own.socket(zmq.PUB)
    stack.callback(socket.close, LINGER_MS)
    host = context.host.strip("[]")
    socket.sndhwm, socket.ipv6 = room, ":" in host
    context.secure(socket)
    address = f"tcp://{f'[{host}]' if socket.ipv6 else host}:{port or '*'}"
    try:
        socket.bind(address)
    except zmq.ZMQError as error:
        raise SpikematchError(
            f"it cannot publish on {address} ({zmq.strerror(error.errno or 0)}); "
            "give another port or host"
        ) from None
    return socket
