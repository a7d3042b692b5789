"""Find a response that is locked to the stimulus, and measure its latency and jitter."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from spikematch.collision.criteria import Criteria
from spikematch.collision.evidence import Flags, Times, lags_between

WIDTHS_US = 250, 500, 1000, 2000, 4000, 8000, 16_000
NARROW_WIDTHS_US = WIDTHS_US[:2]
RESPONSE_P = 0.001
MIN_RESPONSES = 3
MIN_RATE_HZ = 0.5
RESTED_US, MIN_RESTED = 60_000, 6
"""After a spike an axon conducts faster for a while, so jitter is measured after this silence."""


@dataclass(frozen=True)
class Response:
    peaks_us: tuple[float, ...]
    """The latency, and a second one if it jumps between two branches of the axon."""
    jitter_us: float
    p: float
    """That chance would give as good a window anywhere."""

    @property
    def latency_us(self) -> float:
        return self.peaks_us[0]

    def window_us(self, *, wide: bool) -> tuple[int, int]:
        """The wide one allows for a faster or slower axon after a spike."""
        reach_us = max(3.5 * self.jitter_us, 300)
        early, late = (0.9, 1.05) if wide else (1, 1)
        start_us, end_us = early * min(self.peaks_us), late * max(self.peaks_us)
        return max(round(start_us - reach_us), 0), round(end_us + reach_us)


class ResponseWindow(NamedTuple):
    centre_us: float
    width_us: int
    p: float


@dataclass(frozen=True)
class Raster:
    """The spikes after stimuli that no recent spike could have disturbed."""

    trials: Times
    lags_us: Times
    silences_us: Times
    """Before each stimulus."""
    rate_hz: float
    criteria: Criteria

    @classmethod
    def of(
        cls,
        spikes_us: Times,
        spans_us: tuple[Times, Times],
        silences_us: Times,
        rate_hz: float,
        criteria: Criteria,
    ) -> "Raster":
        trials, lags_us = lags_between(spikes_us, *spans_us)
        order = np.argsort(lags_us, kind="stable")
        return cls(trials[order], lags_us[order], silences_us, rate_hz, criteria)

    def __len__(self) -> int:
        return len(self.silences_us)

    def only(self, chosen: Flags) -> "Raster":
        kept = chosen[self.trials]
        numbers = np.cumsum(chosen) - 1
        parts = numbers[self.trials[kept]], self.lags_us[kept], self.silences_us[chosen]
        return Raster(*parts, self.rate_hz, self.criteria)

    def response(self) -> Response | None:
        best = self._best_window(WIDTHS_US)
        if best is None:
            return None
        if len(self) >= 2 * MIN_RESPONSES and (two := self._two_peaks()):
            return two
        latency_us, jitter_us = self._measure(best.centre_us, max(1.5 * best.width_us, 1000))
        return Response((latency_us,), jitter_us, best.p)

    def earliest_response(self, count: int = MIN_RESPONSES) -> tuple[Response, int] | None:
        """From as few of the first trials as show it, at least `count`, and how many those are."""
        while count <= len(self):
            if found := self.only(np.arange(len(self)) < count).response():
                return found, count
            count = math.ceil(count * 1.25)
        return None

    def _best_window(self, widths_us: tuple[int, ...]) -> ResponseWindow | None:
        lags_us, longest_us = self.lags_us, self.criteria.longest_latency_us
        if len(lags_us) < MIN_RESPONSES:
            return None
        best, most_nats = None, -math.log(RESPONSE_P)
        for width_us in (width for width in widths_us if 2 * width <= longest_us):
            ends = np.searchsorted(lags_us, lags_us + width_us, "right")
            first = int((ends - np.arange(len(ends))).argmax())
            inside = slice(first, ends[first])
            hits = len(set(self.trials[inside].tolist()))
            # A stimulus may raise the rate for long.
            elsewhere_hz = (len(lags_us) - hits) * 1e6 / (len(self) * (longest_us - width_us))
            chance = -math.expm1(-max(self.rate_hz, elsewhere_hz, MIN_RATE_HZ) * width_us / 1e6)
            looks = len(WIDTHS_US) * 2 * longest_us / width_us
            nats = _surprise(hits, len(self), chance) - math.log(looks)
            if hits >= MIN_RESPONSES and nats > most_nats:
                best = ResponseWindow(float(np.median(lags_us[inside])), width_us, math.exp(-nats))
                most_nats = nats
        return best

    def _nearest(self, centre_us: float, reach_us: float) -> tuple[Times, Times]:
        """Each trial's spike that is nearest to the centre, if it has one within reach."""
        distances_us = np.abs(self.lags_us - centre_us)
        near = np.flatnonzero(distances_us <= reach_us)
        near = near[np.argsort(distances_us[near], kind="stable")]
        trials, firsts = np.unique(self.trials[near], return_index=True)
        return trials, self.lags_us[near[firsts]]

    def _measure(self, centre_us: float, reach_us: float) -> tuple[float, float]:
        trials, lags_us = self._nearest(centre_us, reach_us)
        rested = self.silences_us[trials] >= RESTED_US + centre_us
        if rested.sum() >= MIN_RESTED:
            lags_us = lags_us[rested]
        latency_us = float(np.median(lags_us))
        distances_us = np.abs(lags_us - latency_us)
        own = distances_us <= max(5 * float(np.median(distances_us)), 100)
        return latency_us, float(np.std(lags_us[own], ddof=1))

    def _two_peaks(self) -> Response | None:
        if (one := self._best_window(NARROW_WIDTHS_US)) is None:
            return None
        missed = ~np.isin(self.trials, self._nearest(one.centre_us, one.width_us)[0])
        # Chance is judged over all trials, since a spontaneous spike just before makes a miss.
        rest = replace(self, trials=self.trials[missed], lags_us=self.lags_us[missed])
        if (other := rest._best_window(NARROW_WIDTHS_US)) is None:
            return None
        apart_us = abs(one.centre_us - other.centre_us)
        reach_us = min(apart_us / 2, 500)
        around = self._nearest((one.centre_us + other.centre_us) / 2, apart_us / 2 + 1000)[0]
        inside = sum(len(self._nearest(each.centre_us, reach_us)[0]) for each in (one, other))
        if not 500 <= apart_us <= max(3000, one.centre_us / 4) or inside < 0.9 * len(around):
            return None
        peaks_us, jitters_us = zip(
            *(self._measure(each.centre_us, reach_us) for each in (one, other)), strict=True
        )
        sharp = apart_us > 8 * max(jitters_us)
        return Response(peaks_us, max(jitters_us), one.p) if sharp else None


def _surprise(hits: int, trials: int, chance: float) -> float:
    """Chernoff's bound on the binomial tail, in nats."""
    share = hits / trials
    if share <= chance or chance >= 1:
        return 0
    misses = (trials - hits) * math.log((1 - share) / (1 - chance)) if hits < trials else 0
    return hits * math.log(share / chance) + misses
