"""When a block of samples should have come, judged from two clocks that drift apart."""

WINDOW_NS = 1_000_000_000
MAX_SLIP_NS = 2_000_000
"""From one window to the next: many times any crystal's drift, and less than a backlog gains."""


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
