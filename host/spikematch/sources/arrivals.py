"""When a block of samples should have come, judged from two clocks that drift apart."""

WINDOW_NS = 1_000_000_000
MAX_SLIP_NS = 2_000_000
"""From one window to the next: many times any crystal's drift, and less than a backlog gains."""
SETTLE_NS = 50_000_000
UNSETTLED_LATENESS_NS = 1_000_000_000


class ArrivalClock:
    """The rule of csrc/core/lateness.h, for samples that come in blocks.

    A block's skew is host time less the stream time of its last sample. The offset follows a lower
    skew at once, and rises only when two windows running kept pace, with no queue and no loss.
    """

    def __init__(self) -> None:
        self._offset_ns: int | None = None
        self._idle_ns = self._closes_ns = self._least_ns = 0
        self._calm_least_ns: int | None = None
        self._was_idle = self._was_broken = False

    def idle(self, now_ns: int) -> None:
        """Nothing was waiting."""
        self._idle_ns, self._was_idle = now_ns, True

    def lose(self) -> None:
        """A full queue keeps pace too, by dropping."""
        self._was_broken = True

    def restart(self) -> None:
        self._offset_ns = self._calm_least_ns = None

    def due_ns(self, stream_ns: int, now_ns: int) -> int:
        skew_ns = now_ns - stream_ns
        if self._offset_ns is None:
            # The first block may have been waiting ever since there was last none.
            self._offset_ns = self._idle_ns - stream_ns
            self._open_window(now_ns, skew_ns)
        elif now_ns >= self._closes_ns:
            calm, before_ns = self._was_idle and not self._was_broken, self._calm_least_ns
            if calm and before_ns is not None and abs(self._least_ns - before_ns) <= MAX_SLIP_NS:
                self._offset_ns = min(self._least_ns, before_ns)
            self._calm_least_ns = self._least_ns if calm else None
            self._open_window(now_ns, skew_ns)
        self._least_ns = min(self._least_ns, skew_ns)
        self._offset_ns = min(self._offset_ns, skew_ns)
        return stream_ns + self._offset_ns

    def _open_window(self, now_ns: int, skew_ns: int) -> None:
        self._closes_ns, self._least_ns = now_ns + WINDOW_NS, skew_ns
        self._was_idle = self._was_broken = False


class BlockTimer:
    """Gives each of a source's blocks its due time, and how old a trigger from it may be.

    Nothing shows whether the first block is fresh. So blocks count as late until they have stopped
    gaining on the clock, as a backlog does, and again after each leap forward.
    """

    def __init__(self, delay_us: int, jitter_us: int) -> None:
        self.clock = ArrivalClock()
        self._longest_ns, self._jitter_ns = 2000 * delay_us, 1000 * jitter_us
        self._tolerance_ns = MAX_SLIP_NS + self._jitter_ns
        self._settle_ns = SETTLE_NS + self._longest_ns + self._jitter_ns
        self._anchor_ns: int | None = None
        self._settled_ns = 0

    def restart(self) -> None:
        self.clock.restart()
        self._anchor_ns = None

    def time(self, stream_ns: int, length_ns: int, now_ns: int) -> tuple[int, int]:
        """The due time and the allowance of a block whose last sample is at `stream_ns`."""
        if self._anchor_ns is None:
            self.clock.idle(now_ns)
        due_ns = self.clock.due_ns(stream_ns, now_ns)
        offset_ns = due_ns - stream_ns
        if self._anchor_ns is None or offset_ns < self._anchor_ns - self._tolerance_ns:
            self._anchor_ns, self._settled_ns = offset_ns, now_ns + self._settle_ns
        if now_ns < self._settled_ns:
            return due_ns, -UNSETTLED_LATENESS_NS
        self._anchor_ns = offset_ns
        # A mean hold is at least half a block, so what makes a block longer is a backlog.
        return due_ns, min(length_ns, self._longest_ns) + self._jitter_ns
