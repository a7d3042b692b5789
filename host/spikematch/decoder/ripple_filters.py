"""The filters of the envelope ripple detector."""

import math
from collections.abc import Sequence

import numpy as np

from spikematch.engine.decoding import Floats
from spikematch.errors import SpikematchError
from spikematch.graph.filters import Filter

SPLINE_POWER = 0.312
RUNG_DOWN = 1e-4
LONGEST_RINGING = 1 << 20


def spline_filter(taps: int, edges_hz: Sequence[float], rate_hz: float) -> Filter:
    """A least-squares FIR with spline transitions: a low-pass for two edges, a band for four."""
    if np.any(np.diff([*edges_hz, rate_hz / 2]) <= 0):
        raise SpikematchError(
            f"the edges {', '.join(f'{edge:g}' for edge in edges_hz)} must rise, "
            f"and stay under {rate_hz / 2:g} Hz at this rate"
        )
    edges = np.reshape(edges_hz, (-1, 2)) / rate_hz
    *lower, upper = (_low_pass(taps, low, high) for low, high in edges)
    return Filter(tuple((upper - sum(lower)).tolist()))


def _low_pass(taps: int, low: float, high: float) -> Floats:
    """The edges are in cycles a sample."""
    lags, power = np.arange(taps) - taps // 2, SPLINE_POWER * taps * 2 * (high - low)
    # Its argument stays under 1 / (4 × SPLINE_POWER), so the base of the power is positive.
    taper = np.sinc((high - low) * lags / power) ** power
    return np.asarray((low + high) * np.sinc((low + high) * lags) * taper)


def ringing_samples(chosen: Filter) -> int:
    """For how long a step in the input shows in the output."""
    if chosen.taps:
        return len(chosen.taps)
    radius = max(np.abs(np.roots([1, a1, a2])).max() for *_, a1, a2 in chosen.sections)
    decay = -math.log(max(radius, RUNG_DOWN))
    if decay * LONGEST_RINGING <= -math.log(RUNG_DOWN):
        raise SpikematchError("its filter never rings down; give a wider band")
    return 2 * len(chosen.sections) + math.ceil(-math.log(RUNG_DOWN) / decay)
