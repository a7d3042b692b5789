"""A simulated Open Ephys GUI: any recording, as either of its ZeroMQ plugins would publish it."""

import json
import threading
import time
from collections.abc import Iterator
from typing import Any

import flatbuffers
import numpy as np
import zmq
from numpy.typing import NDArray

from spikematch.config.quantities import format_address
from spikematch.errors import SpikematchError
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts, packet_ttl
from spikematch.neuralynx.packets import RawPackets
from spikematch.recordings import Signal
from spikematch.rig.amplifier import numbered
from spikematch.rig.recording import Recording
from spikematch.sources.open_ephys_messages import (
    FALCON_FIELDS,
    OLD_FALCON_FIELDS,
    TTL_EVENT,
    TTL_LINES,
    TTL_PAYLOAD,
)

PLUGINS = "falcon", "falcon-old", "zmq", "zmq-old"
BLOCK_SAMPLES = 320
STREAM = "simulated"
QUEUED_MESSAGES = 100_000
POLL_MS = 20

Frames = list[bytes]


class OpenEphys:
    """Bound from now until closed. Port 0 takes a free port: see `address`."""

    def __init__(self, plugin: str = "falcon", address: tuple[str, int] = ("127.0.0.1", 0)) -> None:
        if plugin not in PLUGINS:
            raise SpikematchError(f"{plugin!r} is not a plugin; choose from {', '.join(PLUGINS)}")
        self.plugin, self._is_old = plugin, plugin.endswith("old")
        self.messages_sent = self.samples_sent = 0
        self.worst_lateness_us = 0.0
        self.heartbeats: dict[str, Any] = {}
        """Each client's newest, by its uuid."""
        self.stop = threading.Event()
        self._zmq: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._poller = zmq.Poller()
        self._number = self._word = 0
        self._subscribed = False
        try:
            self._bind(*address)
        except zmq.ZMQError as error:
            self.close()
            raise SpikematchError(
                f"cannot publish at {format_address(address)} ({zmq.strerror(error.errno or 0)}); "
                "choose a free port on this machine"
            ) from None

    def wait_for_subscriber(self, timeout_s: float | None = None) -> bool:
        """What is published before one has come is lost."""
        began_s = time.monotonic()
        while not self._subscribed and not self.stop.is_set():
            if timeout_s is not None and time.monotonic() > began_s + timeout_s:
                break
            self.serve(POLL_MS)
        return self._subscribed

    def play(
        self,
        source: Recording | Signal,
        block_samples: int = BLOCK_SAMPLES,
        *,
        duration_us: int | None = None,
        speed: float = 1,
    ) -> None:
        """One acquisition. Each block goes when its last sample would have been taken."""
        began_s = 0.0
        self._number = self._word = 0
        end = None if duration_us is None else round(duration_us * source.rate_hz / 1e6)
        for first, packets in numbered(source.blocks(), source.rate_hz, block_samples, end):
            messages = list(self.messages(first, packets, source.rate_hz))
            began_s = began_s or time.monotonic()
            due_s = began_s + (first + len(packets)) / source.rate_hz / speed
            self.serve(0)
            if self.stop.wait(max(0, due_s - time.monotonic())):
                return
            self.worst_lateness_us = max(self.worst_lateness_us, (time.monotonic() - due_s) * 1e6)
            for frames in messages:
                self.send(frames)
            self.samples_sent += len(packets)

    def publish(self, first: int, packets: RawPackets, rate_hz: float) -> None:
        """One block, at once."""
        for frames in self.messages(first, packets, rate_hz):
            self.send(frames)
        self.samples_sent += len(packets)
        self.serve(0)

    def messages(self, first: int, packets: RawPackets, rate_hz: float) -> Iterator[Frames]:
        """One block's, numbered on from the last."""
        values = np.ascontiguousarray(packet_counts(packets).T * RAW_MICROVOLTS, "<f4")
        if self.plugin.startswith("falcon"):
            yield [self._table(first, values, packet_ttl(packets), rate_hz)]
        else:
            yield from self._edges(first, packet_ttl(packets))
            yield from self._channels(first, values, rate_hz)

    def send(self, frames: Frames) -> None:
        self._data.send_multipart(frames)
        self.messages_sent += 1

    def serve(self, timeout_ms: int) -> None:
        """Note subscribers, and answer heartbeats."""
        for socket, _ in self._poller.poll(timeout_ms):
            request = socket.recv_multipart()[0]
            if socket is self._data:
                self._subscribed = request.startswith(b"\1")
                continue
            try:
                beat = json.loads(request)
                self.heartbeats[beat["uuid"]] = beat
                socket.send(b"heartbeat received")
            except (ValueError, LookupError, TypeError):
                socket.send(b"not understood")

    def close(self) -> None:
        self._zmq.destroy(linger=1000)

    def _bind(self, host: str, port: int) -> None:
        for tries_left in reversed(range(1 if port else 50)):
            # XPUB publishes as the plugins' PUB does, and also shows who subscribes.
            self._data, heart = self._zmq.socket(zmq.XPUB), self._zmq.socket(zmq.REP)
            self._data.sndhwm = QUEUED_MESSAGES if self.plugin == "zmq" else 1000
            self._data.bind(f"tcp://{host}:{port}")
            bound = int(self._data.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
            try:
                if self.plugin.startswith("zmq"):
                    heart.bind(f"tcp://{host}:{bound + 1}")
                break
            except zmq.ZMQError:
                self._data.close()
                heart.close()
                if not tries_left:
                    raise
        self.address = host, bound
        for socket in self._data, heart:
            self._poller.register(socket, zmq.POLLIN)

    def _table(self, first: int, values: NDArray[Any], ttl: NDArray[Any], rate_hz: float) -> bytes:
        self._number += 1
        builder = flatbuffers.Builder(values.nbytes + 2 * len(ttl) + 256)
        offset = builder.PrependUOffsetTRelativeSlot
        short, long = builder.PrependUint32Slot, builder.PrependUint64Slot
        fields = {
            "samples": (offset, builder.CreateNumpyVector(values.ravel())),
            "n_channels": (short, len(values)),
            "n_samples": (short, len(ttl)),
            "sample_num": (long, first),
            "message_id": (long, self._number),
            "sample_rate": (short, int(rate_hz)),
        }
        if not self._is_old:
            fields["event_codes"] = offset, builder.CreateNumpyVector(ttl.astype("<u2"))
            fields["stream"] = offset, builder.CreateString(STREAM)
            fields["timestamp"] = builder.PrependFloat64Slot, time.monotonic()
        names = OLD_FALCON_FIELDS if self._is_old else FALCON_FIELDS
        builder.StartObject(len(names))
        for name, (add, value) in fields.items():
            add(names.index(name), value, 0)
        builder.Finish(builder.EndObject())
        return bytes(builder.Output())

    def _edges(self, first: int, ttl: NDArray[Any]) -> Iterator[Frames]:
        for row in np.flatnonzero(np.diff(ttl, prepend=self._word)).tolist():
            changed = self._word ^ int(ttl[row])
            for line in (line for line in range(TTL_LINES) if changed >> line & 1):
                self._word ^= 1 << line
                state = self._word >> line & 1
                if self._is_old:
                    content = {"sample_num": row, "timestamp": first + row}
                    content |= {"type": TTL_EVENT, "event_channel": line, "event_id": state}
                    yield self._frames("event", b"", **content)
                else:
                    payload = TTL_PAYLOAD.pack(line, state, self._word)
                    content = {"source_node": 100, "type": TTL_EVENT, "sample_num": first + row}
                    yield self._frames("event", payload, stream=STREAM, **content)

    def _channels(self, first: int, values: NDArray[Any], rate_hz: float) -> Iterator[Frames]:
        channels, rows = values.shape
        if self._is_old:
            content = {"n_channels": channels, "n_samples": rows, "n_real_samples": rows}
            yield self._frames(
                "data", values.tobytes(), timestamp=first, sample_rate=rate_hz, **content
            )
            return
        shared = {"stream": STREAM, "num_samples": rows, "sample_num": first}
        for channel, own in enumerate(values):
            yield self._frames(
                "data", own.tobytes(), channel_num=channel, sample_rate=rate_hz, **shared
            )

    def _frames(self, kind: str, payload: bytes, **content: Any) -> Frames:
        self._number += 1
        header = {
            "message_no" if self._is_old else "message_num": self._number,
            "type": kind,
            "content": content,
            "data_size": len(payload),
            "timestamp": time.time_ns() // 10**6,
        }
        frames = [kind.upper().encode() + b"\0", json.dumps(header).encode()]
        return [*frames, payload] if payload else frames

    def __enter__(self) -> "OpenEphys":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
