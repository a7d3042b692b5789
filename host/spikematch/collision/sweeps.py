"""The raw signal around each trial, and a second, tolerant search of it for evoked spikes."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spikematch.collision.evidence import Trace
from spikematch.engine import compile_plan
from spikematch.engine.scan import scan
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts, packet_timestamps
from spikematch.neuralynx.packets import Packets
from spikematch.units import Band, EarlySite, Shape, Unit, UnitSet
from spikematch.units.unit import FULL_SCALE_COUNTS, AnySite, Floats

BEFORE_US, MARGIN_US = 30_000, 8000
SLACK_US = 300_000
"""A sweep may be asked for this long after it began."""
CUT = np.arange(-8, 20)
EVOKED_SIZE, EVOKED_SPREAD, EVOKED_ODDS = 1.15, 0.25, 10
TREND_US = 2500


class Sweep(NamedTuple):
    at_us: int
    stimulated: bool
    packets: Packets


class Sighting(NamedTuple):
    unit: str
    peak_us: int
    follows_stimulus: bool
    cut: Floats
    """[sample, wire], unfiltered."""


class SweepCutter:
    def __init__(self, longest_latency_us: int) -> None:
        self.after_us = longest_latency_us + MARGIN_US
        self._wanted: deque[tuple[int, bool]] = deque()
        self._blocks: deque[Packets] = deque()

    def want(self, moments: Iterable[tuple[int, bool]]) -> None:
        """Times, and whether each is of a stimulus."""
        self._wanted = deque(sorted([*self._wanted, *moments]))

    def __call__(self, packets: Packets) -> None:
        if len(packets):
            self._blocks.append(packets)

    def take(self, *, last: bool = False) -> Iterator[Sweep]:
        """Those that are whole, or with `last` all that have begun."""
        if not self._blocks:
            return
        newest_us = int(packet_timestamps(self._blocks[-1][-1]))
        while self._wanted and (last or self._wanted[0][0] + self.after_us <= newest_us):
            at_us, stimulated = self._wanted.popleft()
            parts = []
            for packets in self._blocks:
                lags_us = packet_timestamps(packets) - at_us
                parts.append(packets[(lags_us >= -BEFORE_US) & (lags_us <= self.after_us)])
            if parts := [part for part in parts if len(part)]:
                yield Sweep(at_us, stimulated, np.concatenate(parts))
        oldest_us = newest_us - BEFORE_US - self.after_us - SLACK_US
        while packet_timestamps(self._blocks[0][-1]) < oldest_us:
            self._blocks.popleft()


class SweepReader:
    """The live matcher, with templates that expect larger spikes and never decide early."""

    def __init__(self, units: UnitSet) -> None:
        self._plan = compile_plan(replace(units, sites=tuple(map(_tolerant, units.sites))))
        self.units = set(units.names)
        self._wires = {u.name: list(site.channels) for site in units.sites for u in site.units}
        self._best = {unit.name: _best_wire(unit) for unit in units.units}

    def sightings(self, sweep: Sweep) -> Iterator[Sighting]:
        counts, times_us = packet_counts(sweep.packets), packet_timestamps(sweep.packets)
        if counts.shape[1] < self._plan.channels:
            return
        for found in scan(self._plan, counts):
            unit, peak = self._plan.unit_names[found["unit"]], found["sample"] - found["age"]
            if -CUT[0] <= peak < len(counts) - CUT[-1]:
                cut = counts[peak + CUT][:, self._wires[unit]].astype(np.float32)
                follows = sweep.stimulated and times_us[peak] > sweep.at_us
                yield Sighting(unit, int(times_us[peak]), bool(follows), cut)

    def channel_of(self, unit: str) -> int | None:
        """Where it is largest."""
        return self._wires[unit][self._best[unit]] if unit in self.units else None

    def trace(self, sweep: Sweep, unit: str) -> Trace:
        return trace_of(sweep, self.channel_of(unit) or 0, self._plan.rate_hz)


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


def _tolerant(site: AnySite) -> AnySite:
    if isinstance(site, EarlySite):
        units = tuple(Unit(unit.name, _evoked(unit.template)) for unit in site.units)
        return replace(site, units=units, lookahead=EarlySite.lookahead, certainty=200)
    return replace(site, units=tuple(Unit(u.name, _widened(u.template)) for u in site.units))


def _evoked(shape: Shape) -> Shape:
    return Shape(
        shape.waveform_uv * (1 + EVOKED_SIZE) / 2,
        min(shape.rate_hz * EVOKED_ODDS, 200),
        max(shape.amplitude_spread, EVOKED_SPREAD),
    )


def _widened(band: Band) -> Band:
    """Outward only, so that it takes a larger spike and no more of the noise."""
    middle = (band.low_counts + band.high_counts) / 2
    growth = (middle - np.median(middle, axis=0)) * EVOKED_SPREAD
    low, high = band.low_counts + growth.clip(None, 0), band.high_counts + growth.clip(0)
    return Band(*(e.clip(-FULL_SCALE_COUNTS, FULL_SCALE_COUNTS).astype(int) for e in (low, high)))
