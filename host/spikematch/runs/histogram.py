"""Latency percentiles in bounded memory."""

from bisect import bisect_left
from collections import Counter
from itertools import accumulate

# Bins are at most 1/128 of their value wide, so 64-bit values fill under 7,500 of them.
SIGNIFICANT_BITS = 8
PER_MILLE = {"median": 500, "p90": 900, "p99": 990, "p99.9": 999, "max": 1000}


class Histogram:
    def __init__(self) -> None:
        self.bins: Counter[int] = Counter()
        self.largest_ns = 0

    def add(self, ns: int) -> None:
        # Counted at the bin's upper edge, so that no percentile is understated.
        self.bins[ns | (1 << max(ns.bit_length() - SIGNIFICANT_BITS, 0)) - 1] += 1
        self.largest_ns = max(self.largest_ns, ns)

    def percentiles_us(self) -> dict[str, float] | None:
        if not self.bins:
            return None
        edges = sorted(self.bins)
        below = list(accumulate(self.bins[edge] for edge in edges))
        figures: dict[str, float] = {"count": below[-1]}
        for name, per_mille in PER_MILLE.items():
            edge = edges[bisect_left(below, below[-1] * per_mille / 1000)]
            figures[name] = min(edge, self.largest_ns) / 1000
        return figures
