"""Notice when a unit's rate of matches jumps."""

import math
from collections import deque

RECENT_PERIODS = 4
DEFAULT_PERIODS = 60
JUMP = 3
"""Times the usual rate, or that fraction of it."""
SURPRISE_NATS = 12
"""A steady Poisson neuron is this surprising about once in a million looks."""


class RateWatch:
    def __init__(self) -> None:
        self._periods: deque[tuple[int, float]] = deque(maxlen=DEFAULT_PERIODS + RECENT_PERIODS)

    def add(self, matches: int, seconds: float) -> str | None:
        """Take one more period. A jump is described once, and the new rate is then the usual."""
        self._periods.append((matches, seconds))
        periods = list(self._periods)
        if len(periods) < 2 * RECENT_PERIODS:
            return None
        parts = periods[:-RECENT_PERIODS], periods[-RECENT_PERIODS:]
        counts = [sum(count for count, _ in part) for part in parts]
        spans_s = [sum(span_s for _, span_s in part) for part in parts]
        usual_hz, recent_hz = counts[0] / spans_s[0], counts[1] / spans_s[1]
        pooled_hz = sum(counts) / sum(spans_s)
        surprise = sum(
            count * math.log(rate_hz / pooled_hz)
            for count, rate_hz in zip(counts, (usual_hz, recent_hz), strict=True)
            if count
        )
        if usual_hz / JUMP <= recent_hz <= usual_hz * JUMP or surprise < SURPRISE_NATS:
            return None
        self._periods.clear()
        change = "rose" if recent_hz > usual_hz else "fell"
        return f"{change} from {usual_hz:.1f} to {recent_hz:.1f} Hz"
