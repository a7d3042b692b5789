"""Pass a source's blocks into the ring, and report each break with its cause."""

import time
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from spikematch.engine.block_ring import CAPACITY, BlockRing
from spikematch.engine.events import RESTART_US, Notice
from spikematch.errors import SpikematchError
from spikematch.sources.arrivals import BlockTimer
from spikematch.sources.base import READ_TIMEOUT_S, Block, Gap, Source
from spikematch.sources.stream import StreamReport, check_unchanged, one_line, report_stream

RETRY_S = 0.1
MAX_NOTICES_A_SECOND = 20
"""A broken stream must not crowd the log. The engine still counts what is missing."""
MAX_SAMPLE_NUMBER = 2**42
IDLE_SLEEP_S = READ_TIMEOUT_S / 100


class Adapter:
    """The source is open. `step` raises whatever ends the stream."""

    def __init__(
        self,
        source: Source,
        stream: StreamReport,
        ring: BlockRing,
        log: Callable[[Notice], None],
        clock_ns: Callable[[], int] = time.monotonic_ns,
    ) -> None:
        self._source, self._stream, self._ring = source, stream, ring
        self._log, self._clock_ns = log, clock_ns
        self._timer = BlockTimer(stream["delay_us"], stream["jitter_us"])
        self._period_ns = 1e9 / stream["rate_hz"]
        self._read: int | None = None
        """The number after the last sample that was read."""
        self._written: int | None = None
        self._connected, self._broken, self._overflowing = True, False, False
        self._second_ns = self._notices = 0
        self._obstacle = ""
        self.newest_us = 0

    def step(self) -> None:
        if not self._connected:
            self._reconnect()
            return
        asked_ns = self._clock_ns()
        try:
            block = self._source.read()
        except OSError as error:
            self._connected, self._obstacle = False, ""
            self._break(describe_os_error(error))
            return
        now_ns = self._clock_ns()
        if isinstance(block, Block):
            self._take(block, asked_ns, now_ns)
        elif isinstance(block, Gap):
            self._break(block.cause)
        elif block is None:
            self._timer.clock.idle(now_ns)
            if now_ns - asked_ns < IDLE_SLEEP_S * 1e9:
                time.sleep(IDLE_SLEEP_S)  # a source that never waits must not hold a core
        else:
            raise SpikematchError(
                f"read() must return a Block, a Gap or None, not {type(block).__name__}"
            )

    def _take(self, block: Block, asked_ns: int, now_ns: int) -> None:
        self._check(block)
        first, count = int(block.first), len(block.samples)
        if not count:
            return
        if self._read is not None and first != self._read:
            self._follow_jump(first, self._read)
        self._read = end = first + count
        length_ns = round(count * self._period_ns)
        # A quick source is never found empty, but is waited for.
        if 4 * (now_ns - asked_ns) >= length_ns:
            self._timer.clock.idle(now_ns)
        last_us = self._ring.timestamp_us(end - 1)
        timing = self._timer.time(1000 * last_us, length_ns, now_ns)

        samples, ttl = block.samples, block.ttl
        if self._broken and (skipped := self._first_usable(first) - first):
            if skipped >= count:
                return
            first, samples = first + skipped, samples[skipped:]
            ttl = None if ttl is None else ttl[skipped:]
        if self._ring.put(first, samples, ttl, now_ns, *timing):
            self._written, self.newest_us = end, last_us
            self._broken = self._overflowing = False
        elif not self._overflowing:
            self._overflowing = True
            self._break("the ring is full, since the real-time thread fell behind")

    def _check(self, block: Block) -> None:
        samples, ttl, channels = block.samples, block.ttl, self._stream["channels"]
        if (
            not isinstance(samples, np.ndarray)
            or samples.ndim != 2
            or samples.dtype.kind not in "iuf"
        ):
            raise SpikematchError(
                "a block's samples must be an array of numbers, [sample, channel]"
            )
        if samples.shape[1] != channels:
            check_unchanged(self._stream, {**self._stream, "channels": samples.shape[1]})
        if len(samples) > CAPACITY:
            raise SpikematchError(f"a block may hold {CAPACITY} samples, not {len(samples)}")
        if ttl is not None and not (
            isinstance(ttl, np.ndarray)
            and ttl.shape == samples.shape[:1]
            and ttl.dtype.kind in "biu"
        ):
            raise SpikematchError("a block's ttl must be an array with one integer for each sample")
        if (
            not isinstance(block.first, int | np.integer)
            or not 0 <= block.first < MAX_SAMPLE_NUMBER
        ):
            raise SpikematchError(
                f"a sample's number must be a whole number from 0 to 2^42, not {block.first!r:.100}"
            )

    def _follow_jump(self, first: int, expected: int) -> None:
        self._timer.clock.lose()
        if first < expected:
            self._ring.restart()
            self._timer.restart()
            self._break(f"acquisition restarted: sample {first} came in place of {expected}")

    def _first_usable(self, first: int) -> int:
        """Only timestamps tell the engine, or a replay, of a break. A step back of under a second
        would pass for stragglers, so the stream resumes where it makes a gap instead."""
        if self._written is None or self.newest_us - self._ring.timestamp_us(first) > RESTART_US:
            return first
        return max(first, self._written + 1)

    def _reconnect(self) -> None:
        with suppress(OSError):
            self._source.close()
        time.sleep(RETRY_S if self._obstacle else RETRY_S / 100)
        try:
            info = self._source.open()
        except (OSError, SpikematchError) as error:
            cause = describe_os_error(error) if isinstance(error, OSError) else str(error)
            if cause != self._obstacle:
                self._notice("amplifier", f"waiting to reconnect: {cause}")
            self._obstacle = cause
            return
        check_unchanged(self._stream, report_stream(self._source, info))
        self._connected = True
        self._notice("amplifier", "reconnected")

    def _break(self, cause: str) -> None:
        self._broken = True
        self._timer.clock.lose()
        self._notice("gap", cause)

    def _notice(self, kind: str, detail: str) -> None:
        if (now_ns := self._clock_ns()) >= self._second_ns:
            self._second_ns, self._notices = now_ns + 1_000_000_000, 0
        self._notices += 1
        if self._notices <= MAX_NOTICES_A_SECOND:
            self._log(Notice(self.newest_us, kind, one_line(detail)))


def describe_os_error(error: OSError) -> str:
    if error.strerror:
        return f"connection failed ({error.strerror})"
    return str(error) or f"connection failed ({type(error).__name__})"
