"""A simulated Neuropixels probe, and the buffer in which SpikeGLX keeps its newest samples."""

import math
import sys
import threading
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Rows = NDArray[np.int16]
"""[sample, channel]: the AP channels, then the LF channels, then the sync word."""

PACKET_SAMPLES = 12
SYNC_BIT = 6
"""The sync word's only input. Its other bits are the probe's status."""
HOLD_US = 1100
"""From a packet's last sample until it can be fetched. With the packet's length and FETCH's
waiting, a loop then takes the 1.9 ms that SpikeGLX's author measured."""


@dataclass(frozen=True)
class ImecProbe:
    """By default a Neuropixels 2.0 with one shank: 14 bits of 0.76 µV, and no LF band."""

    channels: int = 384
    rate_hz: float = 30_000
    part: str = "NP2000"
    gains: tuple[int, ...] = (80,)
    """The AP channels take these in turn."""
    lf_gain: int | None = None
    range_v: float = 0.5
    max_count: int = 8192
    shanks: int = 1
    unused: tuple[int, ...] = ()

    @classmethod
    def version_1(cls, channels: int = 384, gains: tuple[int, ...] = (500,)) -> "ImecProbe":
        """10 bits, and an LF channel for each AP channel."""
        return cls(channels, 30_000, "NP1000", gains, 250, 0.6, 512)

    @property
    def lf_channels(self) -> int:
        return self.channels if self.lf_gain else 0

    @property
    def columns(self) -> int:
        return self.channels + self.lf_channels + 1

    def gain(self, column: int) -> int:
        is_lf = column >= self.channels and self.lf_gain
        return int(self.lf_gain or 0) if is_lf else self.gains[column % len(self.gains)]

    def volts_per_count(self, column: int) -> float:
        return self.range_v / self.max_count / self.gain(column)

    def place(self, channel: int) -> tuple[int, int, int]:
        """Its shank, and µm from that shank's left edge and from its lowest row."""
        shank, site = divmod(channel, -(-self.channels // self.shanks))
        return shank, 27 + 32 * (site % 2), 15 * (site // 2)

    def digitise(self, microvolts: ArrayLike, sync: ArrayLike = 0) -> Rows:
        """From `microvolts[sample, channel]`, and the sync input's level at each sample."""
        volts = np.asarray(microvolts, np.float32) * np.float32(1e-6)
        rows = np.empty((len(volts), self.columns), np.int16)
        gains = np.resize(np.array(self.gains, np.float32), self.channels)
        rows[:, : self.channels] = self._counts(volts * gains)
        if self.lf_gain:
            # An LF channel is sampled once in a packet, and SpikeGLX repeats the value.
            held = volts[np.arange(len(volts)) // PACKET_SAMPLES * PACKET_SAMPLES]
            rows[:, self.channels : -1] = self._counts(held * self.lf_gain)
        rows[:, -1] = (np.asarray(sync) != 0) << SYNC_BIT
        return rows

    def _counts(self, volts: NDArray[np.float32]) -> NDArray[np.float32]:
        counts = np.rint(volts * (self.max_count / self.range_v))
        return np.asarray(counts.clip(-self.max_count, self.max_count - 1))


class SampleBuffer:
    """The newest `kept` samples of one run. Only whole packets can be read."""

    def __init__(self, columns: int, kept: int) -> None:
        self._rows: Rows = np.zeros((kept, columns), np.int16)
        self._kept, self.written, self._oldest = kept, 0, 0
        self._clock: tuple[float, float] | None = None
        self._is_looped = False
        self._lock = threading.Lock()

    @property
    def due(self) -> float:
        """How many samples the clock has released."""
        if not self._clock:
            return math.inf
        began_s, rate_hz = self._clock
        return max(0, (time.monotonic() - began_s) * rate_hz)

    @property
    def count(self) -> int:
        return int(min(self.written, self.due)) // PACKET_SAMPLES * PACKET_SAMPLES

    def start_clock(self, rate_hz: float, hold_us: float) -> None:
        """From now on, a sample that was written ahead can be read only when it is due."""
        self._clock = time.monotonic() + hold_us / 1e6, rate_hz

    def loop(self, rows: Rows) -> None:
        """These rows follow each other without end, at no cost until they are read."""
        self._rows, self.written, self._is_looped = rows, sys.maxsize, True

    def append(self, rows: Rows) -> None:
        with self._lock:
            numbers = np.arange(self.written, self.written + len(rows))[-self._kept :]
            self._rows[numbers % self._kept] = rows[-self._kept :]
            self.written += len(rows)

    def expire(self, before: int) -> None:
        self._oldest = before

    def read(self, first: int, limit: int) -> Rows | None:
        """None if `first` has left the buffer."""
        with self._lock:
            count = self.count
            newest = count if self._is_looped else self.written
            if first < min(count, max(self._oldest, newest - self._kept)):
                return None
            numbers = np.arange(first, max(first, min(first + limit, count)))
            return self._rows.take(numbers % len(self._rows), axis=0)
