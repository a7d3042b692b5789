"""Trodes' messages, once unpacked. Each reader gives a time in microseconds first."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from spikematch.errors import SpikematchError

WRAP = 1 << 32
LONGEST_STEP_S = 600
"""Over the wrap. A longer one is a seek, or a new acquisition."""
MALFORMED = SpikematchError, ValueError, TypeError, LookupError, OverflowError
"""What unpacking or reading a wrong message raises."""


@dataclass(frozen=True)
class TrodesChannels:
    groups: Sequence[int]
    lfp_groups: Sequence[int] = ()
    lfp_order: Sequence[int] = ()
    dimensions: int = 4
    reach: int | None = None
    dead_channels: Mapping[int, Sequence[int]] = field(default_factory=dict)
    microvolts: float = 0.195
    rate_hz: int = 30_000
    lfp_rate_hz: float = 1500


class Reader:
    """Values stay in Trodes' counts. The LFP keeps track of the timestamps' wrap."""

    def __init__(self, wiring: TrodesChannels) -> None:
        self._wiring = wiring
        self._dead = {name: wiring.dead_channels.get(name, ()) for name in wiring.groups}
        self._columns = [wiring.lfp_order.index(name) for name in wiring.lfp_groups]
        self._newest = 0

    def sample(self, message: Any) -> tuple[int, list[float]]:
        values, expected = message["lfpData"], len(self._wiring.lfp_order)
        if self._columns and _length(values) != expected:
            raise SpikematchError(
                f"the LFP has {len(values)} nTrodes, not {expected}; "
                "give the 'workspace' that Trodes has open"
            )
        chosen = _finite([values[column] for column in self._columns])
        self._newest = self._count(message["localTimestamp"])
        return self._microseconds(self._newest), chosen

    def spike(self, message: Any) -> tuple[int, int, list[float]] | None:
        """With its nTrode and its mark, as `marks_of` finds it. None if that is not decoded."""
        if (dead := self._dead.get(name := message["nTrodeId"])) is None:
            return None
        channels = message["samples"]
        if (spare := self._wiring.dimensions - _length(channels)) < 0:
            raise SpikematchError(f"nTrode {name} has {len(channels)} channels; set 'dimensions'")
        [samples] = set(map(_length, channels))
        for channel in dead:
            if channel < len(channels):
                channels[channel] = [0] * samples
        # Making an array of these lists would take longer than all of this does.
        peaks = list(map(max, channels))
        instant = channels[peaks.index(peak := max(peaks))].index(peak)
        mark = _finite([channel[instant] for channel in channels])
        return self._microseconds(self._count(message["localTimestamp"])), name, mark + [0] * spare

    def frame(self, message: Any) -> tuple[int, list[float], float, float]:
        """With its LEDs, its segment and its fraction of that."""
        leds = [message["x"], message["y"], message.get("x2", 0), message.get("y2", 0)]
        place = message.get("lineSegment", -1), message.get("posOnSegment", math.nan)
        *leds, segment, fraction = (value + 0.0 for value in (*leds, *place))
        return self._microseconds(self._count(message["timestamp"])), leds, segment, fraction

    def _count(self, timestamp: Any) -> int:
        if type(timestamp) is not int or not 0 <= timestamp < WRAP:
            raise ValueError("a timestamp is no count of samples")
        step = (timestamp - self._newest + WRAP // 2) % WRAP - WRAP // 2
        follows = abs(step) < LONGEST_STEP_S * self._wiring.rate_hz and self._newest + step >= 0
        return self._newest + step if follows else timestamp

    def _microseconds(self, count: int) -> int:
        return count * 1_000_000 // self._wiring.rate_hz


_length = list.__len__
"""Unlike `len`, it refuses text and bytes."""


def _finite(values: list[float]) -> list[float]:
    if not math.isfinite(sum(values)):
        raise ValueError("a value is not a number")
    return values
