"""A simulated SpikeGLX: its command server, with one probe. It shares no code with the client."""

import socket
import threading
import time
from array import array
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from spikematch.config.quantities import format_address
from spikematch.errors import SpikematchError
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts, packet_ttl
from spikematch.neuralynx.packets import RawPackets
from spikematch.recordings import Signal
from spikematch.rig.amplifier import numbered
from spikematch.rig.imec import HOLD_US, PACKET_SAMPLES, ImecProbe, Rows, SampleBuffer
from spikematch.rig.recording import Recording
from spikematch.threads import start_thread

DEFAULT_PORT = 4142
VERSION = "SpikeGLX v20250325 (simulated)"
NI, ONEBOX, PROBE, FILTERED = 0, 1, 2, -2
MAX_ERRORS, IDLE_TIMEOUT_S, MAX_REQUEST_BYTES = 5, 10, 65_536
FETCH_TRIES, AWAITED_SAMPLES, MIN_SLEEP_S, MAX_SLEEP_S = 3, 24, 250e-6, 2e-3
PACKETS_AT_ONCE, LEAD_S = 20, 0.2
SHANK_PITCH_UM, SHANK_WIDTH_UM = 250, 70


class RequestError(Exception):
    """Its text follows the command's name in an ERROR reply."""


class SpikeGlx:
    """It listens from now until closed, with a run that has no sample yet.

    Port 0 takes a free port: see `address`. Feed it with `append`, `publish` or `play`, or
    `start_run` with rows to loop.
    """

    def __init__(
        self,
        probe: ImecProbe | None = None,
        address: tuple[str, int] = ("127.0.0.1", 0),
        *,
        buffer_s: float = 2,
        keep_send_times: bool = False,  # 24 bytes a reply
    ) -> None:
        self.probe, self._buffer_s = probe or ImecProbe(), buffer_s
        self.stop, self.fetched = threading.Event(), threading.Event()
        self.samples_sent = self.messages_sent = 0
        self.worst_lateness_us = 0.0
        self.commands: set[str] = set()
        """Every one that a client has used."""
        self._sent = array("q") if keep_send_times else None
        self._connections: set[socket.socket] = set()
        self._buffer: SampleBuffer | None = None
        try:
            self._listener = socket.create_server(address)
        except OSError as error:
            raise SpikematchError(
                f"cannot serve at {format_address(address)} ({error.strerror}); "
                "choose a free port on this machine"
            ) from None
        self.address: tuple[str, int] = self._listener.getsockname()
        self.start_run()
        start_thread("spikeglx", self._accept)

    @property
    def amplifier(self) -> str:
        """What `--amplifier` takes to reach it."""
        return f"spikeglx:{format_address(self.address)}"

    @property
    def sample_count(self) -> int:
        return buffer.count if (buffer := self._buffer) else 0

    def start_run(
        self, probe: ImecProbe | None = None, loop: Rows | None = None, hold_us: float = HOLD_US
    ) -> None:
        """Count from 0 again, perhaps with another probe. Connections stay open.

        `loop`, from the probe's `digitise`, then plays over and over in real time.
        """
        self._buffer, self.probe = None, probe or self.probe
        kept = round(self._buffer_s * self.probe.rate_hz)
        if self._sent is not None:
            self._sent = array("q")
        buffer = SampleBuffer(self.probe.columns, kept)
        if loop is not None:
            buffer.loop(loop)
            buffer.start_clock(self.probe.rate_hz, hold_us)
        self._buffer = buffer

    def play(
        self,
        source: Recording | Signal,
        block_samples: int = PACKET_SAMPLES,
        *,
        duration_us: int | None = None,
        speed: float = 1,
    ) -> None:
        """As the run that has no sample yet. It is computed ahead, and released by the clock."""
        buffer, rate_hz = self._buffer, source.rate_hz * speed
        assert buffer, "start a run first"
        end = None if duration_us is None else round(duration_us * source.rate_hz / 1e6)
        blocks = numbered(source.blocks(), source.rate_hz, block_samples * PACKETS_AT_ONCE, end)
        for first, packets in blocks:
            if not buffer.written:
                buffer.start_clock(rate_hz, HOLD_US + 1e6 * LEAD_S)
            lead_s = (first - buffer.due) / rate_hz
            self.worst_lateness_us = max(self.worst_lateness_us, -lead_s * 1e6)
            if self.stop.wait(max(lead_s - LEAD_S, 0)):
                return
            self.publish(first, packets, rate_hz)
        while buffer.due < buffer.written + rate_hz * LEAD_S and not self.stop.wait(0.01):
            pass

    def stop_run(self) -> None:
        self._buffer = None

    def append(self, rows: Rows) -> None:
        """They can be fetched at once, as far as they fill packets."""
        if buffer := self._buffer:
            buffer.append(rows)

    def publish(self, first: int, packets: RawPackets, rate_hz: float) -> None:
        """Line 0 is wired to the sync input. As in SpikeGLX, zeros fill a gap before `first`."""
        if (buffer := self._buffer) and (missing := first - buffer.written) > 0:
            buffer.append(np.zeros((missing, self.probe.columns), np.int16))
        microvolts = packet_counts(packets)[:, : self.probe.channels] * RAW_MICROVOLTS
        self.append(self.probe.digitise(microvolts, packet_ttl(packets) & 1))

    def expire(self, before: int) -> None:
        """Samples before this one leave the buffer, so that to fetch them is too late."""
        if buffer := self._buffer:
            buffer.expire(before)

    def drop_connections(self) -> None:
        for connection in list(self._connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def wait_for_subscriber(self, timeout_s: float | None = None) -> bool:
        """Until a client's first FETCH. One that has asked for the count then misses nothing."""
        began_s = time.monotonic()
        while not self.fetched.wait(0.02) and not self.stop.is_set():
            if timeout_s is not None and time.monotonic() > began_s + timeout_s:
                break
        return self.fetched.is_set()

    def sent_at_ns(self, samples: ArrayLike) -> NDArray[np.int64]:
        """When each of this run's samples went to its one client, on CLOCK_REALTIME."""
        if self._sent is None:
            raise ValueError("this server does not keep its send times")
        firsts, ends, sent_ns = np.array(self._sent[:], np.int64).reshape(-1, 3).T
        wanted = np.asarray(samples, np.int64)
        replies = np.searchsorted(ends, wanted, "right")
        if (replies == len(ends)).any() or (wanted < firsts[replies]).any():
            raise KeyError("one of these samples was never sent")
        return np.asarray(sent_ns[replies])

    def close(self) -> None:
        self.stop.set()
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.drop_connections()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                connection = self._listener.accept()[0]
                self._connections.add(connection)
                start_thread("spikeglx-client", self._serve, connection)

    def _serve(self, connection: socket.socket) -> None:
        errors = 0
        with suppress(OSError), connection, connection.makefile("rb") as requests:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.settimeout(IDLE_TIMEOUT_S)
            while errors < MAX_ERRORS and (line := requests.readline(MAX_REQUEST_BYTES)):
                if self.stop.is_set():
                    break
                if not (words := line.decode("latin-1").split()):
                    continue
                command = words[0].upper()
                try:
                    reply, errors = self._answer(command, words[1:]) + b"OK\n", 0
                except RequestError as error:
                    reply, errors = f"ERROR {command}: {error}\n".encode(), errors + 1
                connection.sendall(reply)
        self._connections.discard(connection)

    def _answer(self, command: str, words: list[str]) -> bytes:
        self.commands.add(command)
        if command == "FETCH":
            return self._fetch(words)
        probe = self.probe
        # Each one's count of numbers, and its reply to them.
        queries: dict[str, tuple[int, Callable[..., object]]] = {
            "GETVERSION": (0, lambda: VERSION),
            "ISRUNNING": (0, lambda: int(self._buffer is not None)),
            "GETSTREAMNP": (1, lambda kind: int(abs(kind) == PROBE)),
            "GETSTREAMSAMPLERATE": (2, lambda *_: f"{probe.rate_hz:.6f}"),
            "GETSTREAMACQCHANS": (2, lambda *_: f"{probe.channels} {probe.lf_channels} 1"),
            "GETSTREAMI16TOVOLTS": (3, lambda *to: f"{probe.volts_per_count(to[2]):.6g}"),
            "GETSTREAMSAMPLECOUNT": (2, lambda *_: self.sample_count),
            "GETIMECCHANGAINS": (
                2,
                lambda _, c: f"{probe.gain(c)} {probe.lf_gain or probe.gain(c)}",
            ),
            "GETGEOMMAP": (1, lambda _: geometry(probe)),
        }
        if command not in queries:
            raise RequestError("Unknown command.")
        count, reply = queries[command]
        numbers = _numbers(words, count)
        if command in ("GETIMECCHANGAINS", "GETGEOMMAP"):
            _check_stream(PROBE, numbers[0])
        elif count >= 2:
            _check_stream(*numbers[:2])
        return f"{reply(*numbers)}\n".encode()

    def _fetch(self, words: list[str]) -> bytes:
        kind, index, first, limit = _numbers(words, 4)
        _check_stream(kind, index)
        buffer, probe = self._buffer, self.probe
        if buffer is None or kind == FILTERED:
            raise RequestError("Not running or stream not enabled.")
        columns = _columns(words[4] if len(words) > 4 else "-1#", probe.columns)
        if words[5:6] not in ([], ["1"]):
            raise RequestError("This simulator does not downsample.")
        self.fetched.set()
        for _ in range(FETCH_TRIES):
            if (rows := buffer.read(first, limit)) is None:
                raise RequestError("Too late.")
            if len(rows):
                break
            if (awaited := first + AWAITED_SAMPLES - buffer.count) > 0:
                time.sleep(min(max(awaited / probe.rate_hz, MIN_SLEEP_S), MAX_SLEEP_S))
        assert rows is not None
        if len(rows) and columns is not None:
            rows = rows.take(columns, axis=1)
        reply = b"BINARY_DATA %d %d uint64(%d)\n" % (rows.shape[1], len(rows), first)
        reply += rows.astype("<i2", copy=False).tobytes()
        if len(rows):
            self.messages_sent, self.samples_sent = (
                self.messages_sent + 1,
                self.samples_sent + len(rows),
            )
            if self._sent is not None:
                self._sent.extend((first, first + len(rows), time.time_ns()))
        return reply

    def __enter__(self) -> "SpikeGlx":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def geometry(probe: ImecProbe) -> str:
    head = {
        "partNumber": probe.part,
        "numShanks": probe.shanks,
        "shankPitch": SHANK_PITCH_UM if probe.shanks > 1 else 0,
        "shankWidth": SHANK_WIDTH_UM,
    }
    lines = [f"head_{key}={value}" for key, value in head.items()]
    for channel in range(probe.channels):
        values = *probe.place(channel), int(channel not in probe.unused)
        lines += [f"ch{channel}_{key}={value}" for key, value in zip("sxzu", values, strict=True)]
    return "\n".join(lines)


def _numbers(words: list[str], count: int) -> list[int]:
    if len(words) < count:
        raise RequestError(f"Requires at least {count} params.")
    try:
        return [int(word) for word in words[:count]]
    except ValueError:
        raise RequestError("Params must be whole numbers.") from None


def _check_stream(kind: int, index: int) -> None:
    if abs(kind) != PROBE:
        raise RequestError(f"{'obx' if kind == ONEBOX else 'nidq'} stream not enabled.")
    if index:
        raise RequestError("imec stream-ip must be in range[0..0].")


@lru_cache(16)
def _columns(pattern: str, count: int) -> NDArray[np.intp] | None:
    """In ascending order, however they were asked for. None is all."""
    if pattern in ("-1#", "-2#"):
        return None
    words = pattern.rstrip("#").split("#")
    columns = np.unique(_numbers(words, len(words)))
    if columns[0] < 0 or columns[-1] >= count:
        raise RequestError(f"Channels must be in range[0..{count - 1}].")
    return columns
