"""One Neuropixels probe's AP band and sync word, from SpikeGLX's command server."""

import re
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.neuralynx.packets import MAX_CHANNELS
from spikematch.sources.base import Block, Gap, Source, StreamInfo

DEFAULT_PORT = 4142
PROBES = 2
"""The kind of stream, which SpikeGLX calls `js`."""
REPLY_TIMEOUT_S = 3.0
FETCH_SAMPLES = 240
MAX_LINE_BYTES, MAX_REPLY_LINES = 4096, 16_384
SYNC_BITS = 16
MIN_LIVE_CHANNELS = 16
"""So many never read zero together by chance."""
SPOT_CHECK_S = 0.05
AWAY_S = 0.5
"""After so long with no fetch, a whole restart could have gone unseen."""

_HEADER = re.compile(rb"BINARY_DATA (\d{1,5}) (\d{1,9}) uint64\((\d{1,20})\)\s*")
Value = TypeVar("Value")


class RefusedError(ConnectionError):
    """An ERROR reply. The adapter connects anew after one, and so checks the stream again."""


class Client:
    def __init__(self, host: str, port: int) -> None:
        with ExitStack() as stack:
            self._socket = socket.create_connection((host, port), REPLY_TIMEOUT_S)
            stack.enter_context(self._socket)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._replies = self._socket.makefile("rb", 1 << 16)
            stack.enter_context(self._replies)
            self.close = stack.pop_all().close

    def ask(self, request: str) -> list[str]:
        self._socket.sendall(request.encode() + b"\n")
        lines: list[str] = []
        while (line := self._line().decode("latin-1").strip()) != "OK":
            if len(lines) == MAX_REPLY_LINES:
                raise _garbled(request, line)
            lines.append(line)
        return lines

    def values(self, request: str, kind: Callable[[str], Value], number: int = 1) -> list[Value]:
        reply = " ".join(self.ask(request))
        try:
            values = [kind(word) for word in reply.split()]
        except ValueError:
            values = []
        if len(values) != number:
            raise _garbled(request, reply)
        return values

    def fetch(self, request: bytes, buffer: memoryview) -> tuple[int, int, int]:
        """Channels, samples, and the first one's number. The values go into the buffer."""
        self._socket.sendall(request)
        if not (header := _HEADER.fullmatch(line := self._line())):
            raise _garbled("FETCH", line)
        channels, samples, first = map(int, header.groups())
        size = 2 * channels * samples
        if size > len(buffer):
            raise ConnectionError(f"FETCH gave {samples} samples of {channels} channels")
        if self._replies.readinto(buffer[:size]) != size:
            raise ConnectionError("connection lost in the middle of a block")
        if (line := self._line()).strip() != b"OK":
            raise _garbled("FETCH", line)
        return channels, samples, first

    def _line(self) -> bytes:
        try:
            line = self._replies.readline(MAX_LINE_BYTES)
        except TimeoutError:
            raise ConnectionError(f"no reply for {REPLY_TIMEOUT_S:g} s") from None
        if not line:
            raise ConnectionError("connection lost")
        if line.startswith(b"ERROR"):
            raise RefusedError(f"it answered {line[5:].decode('latin-1').strip()!r}")
        return line


def _garbled(request: str, reply: str | bytes) -> ConnectionError:
    return ConnectionError(
        f"{request.split()[0]} got {reply[:60]!r}, which is no reply of SpikeGLX"
    )


class SpikeGlxSource(Source):
    # Its author's closed loop takes from 1.4 to 3.9 ms, and mostly 1.9.
    delay_us = 2000
    jitter_us = 2500

    def __init__(self, host: str, port: int | None = None, probe: int = 0) -> None:
        self._address, self._probe = (host, port or DEFAULT_PORT), probe
        self._stream = f"{PROBES} {probe}"
        self._connections = ExitStack()

    def open(self) -> StreamInfo:
        place = "{}:{}".format(*self._address)
        try:
            self._client = Client(*self._address)
        except (OSError, UnicodeError) as error:
            raise SpikematchError(
                f"cannot connect to {place} ({getattr(error, 'strerror', None) or error}); in "
                "SpikeGLX, enable Options > Command Server Settings, on an address that this "
                "machine can reach"
            ) from None
        self._connections.callback(self._client.close)
        try:
            version = " ".join(self._client.ask("GETVERSION"))
            self._check_running()
            self._info, self._counts = self._describe(), self._channel_counts()
            self._next = self._sample_count()
        except OSError as error:
            raise SpikematchError(
                f"{error.strerror or error}; check that {place} is SpikeGLX's command server"
            ) from None
        ap, lf, sync = self._counts
        # An LF band would double the traffic. Without one, the server need pick no channels.
        chosen = [*range(ap), *range(ap + lf, ap + lf + sync)]
        subset = "".join(f"{channel}#" for channel in chosen) if lf else "-1#"
        self._request = f"FETCH {self._stream} %d %d {subset} 1\n".encode()
        self._rows = np.zeros((FETCH_SAMPLES, len(chosen)), "<i2")
        self._buffer = self._rows.data.cast("B")
        self._spot_checks, self._newest = count(), b""
        self._live = self._filling = False
        self._fetched_s = self._checked_s = time.monotonic()
        return replace(self._info, description=f"{version}, {self._info.description}")

    def read(self) -> Block | Gap | None:
        if time.monotonic() > self._checked_s + SPOT_CHECK_S:
            self._spot_check()
        request = self._request % (self._next, FETCH_SAMPLES)
        channels, samples, first = self._client.fetch(request, self._buffer)
        if time.monotonic() > self._fetched_s + AWAY_S:
            self._check_same_run()
        self._fetched_s = time.monotonic()
        if not samples:
            # To fetch beyond the end is no error, so a restart shows only in the count.
            if self._sample_count() < self._next:
                raise ConnectionError("acquisition stopped or restarted")
            return None
        if channels != self._rows.shape[1]:
            raise ConnectionError("the channel count changed")
        return self._take(first, self._rows[:samples])

    def _take(self, first: int, rows: NDArray[np.int16]) -> Block | Gap | None:
        """SpikeGLX puts zeros for samples that it missed, and the step could pass for a spike."""
        ap, was_filling = self._info.channels, self._filling
        self._live = self._live or np.count_nonzero(rows[0, :ap]) >= MIN_LIVE_CHANNELS
        real = rows[:, :ap].any(axis=1)
        self._filling = self._live and not real[0]
        if self._live and not real.all():
            # What follows the first change is fetched again.
            rows = rows[: (real != real[0]).argmax() or None]
        self._next, self._newest = first + len(rows), rows[-1].tobytes()
        if self._filling:
            return None if was_filling else Gap("it missed samples, and put zeros in their place")
        return Block(first, rows[:, :ap], rows[:, ap].view("<u2") if rows.shape[1] > ap else None)

    def close(self) -> None:
        self._connections.close()

    def _check_running(self) -> None:
        if not self._client.values("ISRUNNING", int)[0]:
            raise SpikematchError("it is not acquiring; start a run in SpikeGLX")
        if (probes := self._client.values(f"GETSTREAMNP {PROBES}", int)[0]) <= self._probe:
            has = {0: "no probe", 1: "only imec0"}.get(probes, f"imec0 to imec{probes - 1}")
            raise SpikematchError(
                f"there is no imec{self._probe}, as its run has {has}; enable that probe, "
                "or choose one with spikeglx/imecN"
            )

    def _sample_count(self) -> int:
        return self._client.values(f"GETSTREAMSAMPLECOUNT {self._stream}", int)[0]

    def _channel_counts(self) -> list[int]:
        """AP, LF and sync."""
        counts = self._client.values(f"GETSTREAMACQCHANS {self._stream}", int, 3)
        if not all(0 <= each < MAX_REPLY_LINES for each in counts):
            raise _garbled("GETSTREAMACQCHANS", str(counts))
        return counts

    def _rate_hz(self) -> float:
        return self._client.values(f"GETSTREAMSAMPLERATE {self._stream}", float)[0]

    def _microvolts(self, channel: int) -> float:
        volts = self._client.values(f"GETSTREAMI16TOVOLTS {self._stream} {channel}", float)[0]
        return round(volts * 1e6, 9)

    def _describe(self) -> StreamInfo:
        ap, _, sync = self._channel_counts()
        if ap > MAX_CHANNELS:
            raise SpikematchError(
                f"imec{self._probe} has {ap} channels, and the limit is {MAX_CHANNELS}; "
                "choose another probe"
            )
        lines = self._client.ask(f"GETGEOMMAP {self._probe}")
        geometry = dict(line.partition("=")[::2] for line in lines)
        try:
            pitch_um = float(geometry["head_shankPitch"])
            shanks = [int(geometry[f"ch{channel}_s"]) for channel in range(ap)]
            positions_um = [
                (shank * pitch_um + float(geometry[f"ch{n}_x"]), float(geometry[f"ch{n}_z"]))
                for n, shank in enumerate(shanks)
            ]
        except (KeyError, ValueError):
            raise _garbled("GETGEOMMAP", " ".join(lines)) from None
        self._gains = [self._microvolts(channel) for channel in range(ap)]
        part = f"imec{self._probe} {geometry.get('head_partNumber', '')}"
        inputs = SYNC_BITS if sync else 0
        return StreamInfo(ap, self._rate_hz(), self._gains, positions_um, shanks, inputs, part)

    def _check_same_run(self) -> None:
        """A new run's count may have passed the old one's, but its samples are others."""
        if self._describe() != self._info:
            raise ConnectionError("the probe's settings changed")
        if self._newest:
            again = bytearray(len(self._newest))
            self._client.fetch(self._request % (self._next - 1, 1), memoryview(again))
            if again != self._newest:
                raise ConnectionError("acquisition restarted")

    def _spot_check(self) -> None:
        """For a change that comes with no restart. One question at a time delays no block much."""
        turn, question = divmod(next(self._spot_checks), 3)
        if question == 0:
            same = self._channel_counts() == self._counts
        elif question == 1:
            same = self._rate_hz() == self._info.rate_hz
        else:
            channel = turn % len(self._gains)
            same = self._microvolts(channel) == self._gains[channel]
        if not same:
            raise ConnectionError("the probe's settings changed")
        self._checked_s = time.monotonic()
