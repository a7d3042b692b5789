"""The raw signal around each trial."""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spikematch.collision.evidence import Trace
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts, packet_timestamps
from spikematch.neuralynx.packets import RawPackets
from spikematch.units import Band, Shape, Unit, UnitSet

BEFORE_US, MARGIN_US = 30_000, 8000
SLACK_US = 300_000
"""A sweep may be asked for this long after it began."""
TREND_US = 2500


class Sweep(NamedTuple):
    at_us: int
    stimulated: bool
    packets: RawPackets


class Timeline:
    """A run's stimuli, on its own clock."""

    def __init__(self, stimuli_us: Mapping[str, Iterable[int]]) -> None:
        self._sites: dict[int, list[str]] = {}
        for site, times_us in stimuli_us.items():
            for at_us in set(times_us):
                self._sites.setdefault(at_us, []).append(site)
        self.stimuli_us = sorted(self._sites)

    def sites_at(self, at_us: int) -> list[str]:
        return self._sites.get(at_us, [])

    def around(self, at_us: int) -> list[int]:
        """The stimuli just before and after."""
        place = bisect_left(self.stimuli_us, at_us)
        return self.stimuli_us[max(place - 1, 0) : place + 2]


class SweepCutter:
    def __init__(self, longest_latency_us: int) -> None:
        self.after_us = longest_latency_us + MARGIN_US
        self.waiting: deque[tuple[int, bool]] = deque()
        self._blocks: deque[RawPackets] = deque()

    def want(self, moments: Iterable[tuple[int, bool]]) -> None:
        """Times, and whether each is of a stimulus."""
        self.waiting = deque(sorted([*self.waiting, *moments]))

    def __call__(self, packets: RawPackets) -> None:
        if len(packets):
            self._blocks.append(packets)

    def take(self, *, last: bool = False) -> Iterator[Sweep]:
        """Those that are whole, or with `last` all that have begun."""
        if not self._blocks:
            return
        newest_us = int(packet_timestamps(self._blocks[-1][-1]))
        while self.waiting and (last or self.waiting[0][0] + self.after_us <= newest_us):
            at_us, stimulated = self.waiting.popleft()
            parts = []
            for packets in self._blocks:
                if packet_timestamps(packets[-1]) >= at_us - BEFORE_US:
                    lags_us = packet_timestamps(packets) - at_us
                    parts.append(packets[(lags_us >= -BEFORE_US) & (lags_us <= self.after_us)])
            if parts := [part for part in parts if len(part)]:
                yield Sweep(at_us, stimulated, np.concatenate(parts))
        oldest_us = newest_us - BEFORE_US - self.after_us - SLACK_US
        while packet_timestamps(self._blocks[0][-1]) < oldest_us:
            self._blocks.popleft()


def largest_channels(units: UnitSet) -> dict[str, int]:
    """The channel on which each unit is largest."""
    return {u.name: site.channels[_best_wire(u)] for site in units.sites for u in site.units}


def trace_of(sweep: Sweep, channel: int, rate_hz: float) -> Trace:
    """Less a running median, which follows an artefact's tail without ringing."""
    microvolts = packet_counts(sweep.packets)[:, channel] * RAW_MICROVOLTS
    trend = ndimage.median_filter(microvolts, round(TREND_US * rate_hz / 1e6) | 1)
    return Trace(packet_timestamps(sweep.packets) - sweep.at_us, microvolts - trend)


def _best_wire(unit: Unit[Shape] | Unit[Band]) -> int:
    template = unit.template
    if isinstance(template, Band):
        return int(np.ptp(template.low_counts + template.high_counts, axis=0).argmax())
    return int(np.abs(template.waveform_uv).max(axis=0).argmax())
