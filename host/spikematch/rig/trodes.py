"""A simulated Trodes, on loopback: its look-up, its streams, and its hardware's requests."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import zmq
from numpy.typing import ArrayLike

from spikematch.decoder.sources import FRAME, SAMPLE, SPIKE, Feed, Source
from spikematch.errors import SpikematchError, import_extra

STREAMS = "source.waveforms", "source.position", "trodes.acquisition", "source.lfp"
HARDWARE = "trodes.hardware"
HOST = "tcp://127.0.0.1"
BEACON_MS = 20
QUEUED_MESSAGES = 1_000_000
_STEPS = np.arange(40) - 8
DIP = 1 - np.exp(-((_STEPS / 2.5) ** 2)) + 0.3 * np.exp(-(((_STEPS - 9) / 3) ** 2))
"""How far each sample of a waveform lies below its peak, as a share of that."""
DIP[8] = 0


class Shortcut(NamedTuple):
    function: int
    timestamp: int
    """Of the newest LFP sample when it came."""
    received_ns: int
    """By `time.monotonic_ns`."""


def ntrodes_of(source: Source) -> list[int]:
    """Their ids, in the order in which `play` sends their LFP."""
    return list(dict.fromkeys(map(int, (*source.lfp_groups, *source.groups))))


class TrodesServer:
    """Bound from now until closed. Port 0 takes a free port: see `address`.

    Timestamps count samples, and values are raw counts, except in `play`.
    """

    def __init__(self, port: int = 0, rate_hz: int = 30_000, microvolts: float = 0.195) -> None:
        self._msgpack = import_extra("msgpack", "decoder")
        self.rate_hz, self.microvolts = rate_hz, microvolts
        self.triggers: list[Shortcut] = []
        self.requests: list[bytes] = []
        """All that the hardware was sent, as it came."""
        self.answers = True
        """Whether the hardware replies. After one silence it takes no more requests."""
        self.stop = threading.Event()
        """Ends `play` and `wait_for_subscribers`."""
        self._zmq: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._closing, self._lock, self._newest = False, threading.Lock(), 0
        try:
            beacon = self._bind(zmq.PUB, port)
        except zmq.ZMQError as error:
            self._zmq.destroy(linger=0)
            raise SpikematchError(f"cannot use port {port} ({error}); choose a free one") from None
        directory, hardware = self._bind(zmq.REP), self._bind(zmq.REP)
        self.address, self.endpoints = _endpoint(beacon), {HARDWARE: _endpoint(hardware)}
        self._streams: dict[str, zmq.Socket[bytes]] = {}
        self._subscribed: dict[str, bool] = {}
        self.move(STREAMS)
        sockets = beacon, directory, hardware
        self._thread = threading.Thread(target=self._serve, args=sockets, daemon=True)
        self._thread.start()

    def workspace(self, ntrodes: Sequence[int], channels: int = 4) -> str:
        """The text of a .trodesconf that names this server."""
        host, _, port = self.address.removeprefix("tcp://").partition(":")
        wires = "<SpikeChannel/>" * channels
        listed = "".join(f'  <SpikeNTrode id="{each}">{wires}</SpikeNTrode>\n' for each in ntrodes)
        return (
            '<?xml version="1.0"?>\n<Configuration>\n'
            f' <NetworkConfiguration networkType="zmq" trodesHost="{host}" trodesPort="{port}"/>\n'
            f' <HardwareConfiguration samplingRate="{self.rate_hz}"/>\n'
            f" <SpikeConfiguration>\n{listed} </SpikeConfiguration>\n</Configuration>\n"
        )

    def move(self, names: Iterable[str]) -> None:
        """Give these streams new addresses, as Trodes may when a playback starts."""
        with self._lock:
            for name in names:
                old, self._streams[name] = self._streams.get(name), self._bind(zmq.XPUB)
                self.endpoints[name], self._subscribed[name] = _endpoint(self._streams[name]), False
                if old:
                    old.close()

    def has_subscribers(self, names: Iterable[str] = STREAMS) -> bool:
        """What is published before they have come is lost."""
        with self._lock:
            for name, socket in self._streams.items():
                while socket.poll(0):
                    self._subscribed[name] = socket.recv() == b"\1"
        return all(self._subscribed[name] for name in names)

    def wait_for_subscribers(self, timeout_s: float, names: Sequence[str] = STREAMS) -> bool:
        ends_s = time.monotonic() + timeout_s
        while not self.has_subscribers(names):
            if self.stop.wait(0.002) or time.monotonic() > ends_s:
                return False
        return True

    def publish(self, name: str, message: Any) -> None:
        """Bytes go as they are."""
        packed = message if isinstance(message, bytes) else self._msgpack.packb(message)
        with self._lock:
            self._streams[name].send(packed)

    def command(self, command: str, timestamp: int = 0) -> None:
        self.publish("trodes.acquisition", {"command": command, "timestamp": timestamp % 2**32})

    def lfp(self, timestamp: int, counts: ArrayLike = ()) -> None:
        self._newest = timestamp
        self.publish("source.lfp", _stamped(timestamp, lfpData=np.asarray(counts).tolist()))

    def waveform(self, timestamp: int, ntrode: int, counts: ArrayLike) -> None:
        """As [channel, sample]."""
        message = _stamped(timestamp, nTrodeId=ntrode, samples=np.asarray(counts).tolist())
        self.publish("source.waveforms", message)

    def position(
        self, timestamp: int, leds: Sequence[float], segment: int = -1, fraction: float = 0
    ) -> None:
        """`leds` has x, y, x2 and y2."""
        message = {"timestamp": timestamp % 2**32, "lineSegment": segment, "posOnSegment": fraction}
        pixels = dict(zip(("x", "y", "x2", "y2"), leds, strict=True))
        self.publish("source.position", message | pixels)

    def play(
        self, source: Source, speed: float = 1, on_task_state: Callable[[int], None] | None = None
    ) -> None:
        """A recorded source, between a play and a stop. Trodes itself carries no task state."""
        if not (source.recorded and speed > 0):
            raise SpikematchError("only a recorded source can be played, at a speed above 0")
        spare = np.zeros(len(ntrodes_of(source)) - len(source.lfp_groups), int)
        began_s, first_us = None, 0
        self.command("play")
        for time_us, row in _observations(source):
            if began_s is None:
                began_s, first_us = time.monotonic(), time_us
            early_s = began_s + (time_us - first_us) / 1e6 / speed - time.monotonic()
            if self.stop.wait(early_s) if early_s > 0 else self.stop.is_set():
                break
            timestamp = (time_us * self.rate_hz + 500_000) // 1_000_000
            if row[0] == SAMPLE:
                self.lfp(
                    timestamp, np.append(self._counts(row[2:][: len(source.lfp_groups)]), spare)
                )
            elif row[0] == SPIKE and row[1] >= 0:
                mark = np.nan_to_num(row[2 : 2 + source.dimensions, None])
                counts = self._counts(mark - np.abs(mark) * DIP)
                self.waveform(timestamp, int(source.groups[int(row[1])]), counts)
            elif row[0] == FRAME:
                segment = int(row[5]) if np.isfinite(row[5:7]).all() else -1
                self.position(timestamp, np.nan_to_num(row[1:5]).tolist(), segment, float(row[6]))
            elif row[0] != SPIKE and on_task_state:
                on_task_state(int(row[1]))
        self.command("stop", self._newest)

    def close(self) -> None:
        """Let any `play` return first."""
        self._closing = True
        self._thread.join()
        self._zmq.destroy(linger=0)

    def __enter__(self) -> "TrodesServer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _counts(self, microvolts: Any) -> Any:
        return np.rint(microvolts / self.microvolts).clip(-32768, 32767).astype(int)

    def _bind(self, kind: int, port: int = 0) -> "zmq.Socket[bytes]":
        socket = self._zmq.socket(kind)
        socket.linger, socket.sndhwm = 0, QUEUED_MESSAGES
        socket.bind(f"{HOST}:{port or '*'}")
        return socket

    def _serve(self, beacon: Any, directory: Any, hardware: Any) -> None:
        poller, pack = zmq.Poller(), self._msgpack.packb
        poller.register(directory, zmq.POLLIN)
        poller.register(hardware, zmq.POLLIN)
        while not self._closing:
            beacon.send(pack({"replyEndpoint": _endpoint(directory)}))
            for socket, _ in poller.poll(BEACON_MS):
                request, reply = socket.recv_multipart()[-1], ""
                if socket is hardware:
                    self.requests.append(request)
                match self._unpacked(request):
                    case {"tag": "get", "name": str(name)} if socket is directory:
                        reply = self.endpoints.get(name, "")
                    case {"tag": "add", "name": str(name), "endpoint": str(endpoint)}:
                        self.endpoints[name] = endpoint
                    case ["tag", "HRSCTrig", {"fn": int(function)}] if socket is hardware:
                        self.triggers.append(Shortcut(function, self._newest, time.monotonic_ns()))
                if self.answers or socket is directory:
                    socket.send(pack(reply))

    def _unpacked(self, request: bytes) -> Any:
        try:
            return self._msgpack.unpackb(request)
        except ValueError:
            return None


def _endpoint(socket: "zmq.Socket[bytes]") -> str:
    return socket.get_string(zmq.LAST_ENDPOINT)


def _stamped(timestamp: int, **fields: Any) -> dict[str, Any]:
    return {"localTimestamp": timestamp % 2**32, **fields, "systemTimestamp": time.time_ns()}


def _observations(source: Source) -> Iterator[tuple[int, Any]]:
    """Each one's time and its row of a `Feed`, with a sample last of its instant."""
    feed, more = Feed(source), True
    source.open()
    try:
        while more:
            more = source.read(feed)
            times_us, rows = feed.take()
            order = np.lexsort((rows[:, 0] == SAMPLE, times_us))
            yield from zip(times_us[order].tolist(), rows[order], strict=True)
    finally:
        source.close()
