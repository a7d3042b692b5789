"""Which trigger caused which edge, when either may lack the other."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError

Integers = NDArray[np.int64]

MAX_CANDIDATES = 20_000_000
ENOUGH_TO_JUDGE = 20


@dataclass(frozen=True)
class Candidates:
    """Every trigger with every edge in the window after it, as places in the two lists."""

    triggers: Integers
    edges: Integers
    lags_us: Integers

    @classmethod
    def within(cls, due_us: Integers, edges_us: Integers, window_us: int) -> "Candidates":
        """Both lists are in order of time."""
        first = np.searchsorted(edges_us, due_us)
        counts = np.searchsorted(edges_us, due_us + window_us, "right") - first
        if counts.sum() > MAX_CANDIDATES:
            raise SpikematchError(
                f"there are over {MAX_CANDIDATES:,} ways to pair spikes with edges; "
                "check --input-bit, and shorten --window"
            )
        triggers = np.repeat(np.arange(len(due_us)), counts)
        edges = np.arange(len(triggers)) + np.repeat(first - (counts.cumsum() - counts), counts)
        return cls(triggers, edges, edges_us[edges] - due_us[triggers])

    def pair(self, usual_us: int) -> tuple[Integers, Integers]:
        """One to one, those nearest the usual lag first."""
        triggers: set[int] = set()
        edges: set[int] = set()
        order = np.argsort(np.abs(self.lags_us - usual_us), kind="stable")
        for trigger, edge in zip(self.triggers[order], self.edges[order], strict=True):
            if trigger not in triggers and edge not in edges:
                triggers.add(trigger)
                edges.add(edge)
        # Pulses on one wire cannot overtake each other, so the two go together in order.
        return np.array(sorted(triggers), np.int64), np.array(sorted(edges), np.int64)

    def contested(self, triggers: Integers, edges: Integers) -> int:
        """How many of these pairs had a rival in the window that was left with no partner."""
        rivalled_edges = self.edges[~np.isin(self.triggers, triggers)]
        rivalled_triggers = self.triggers[~np.isin(self.edges, edges)]
        return int((np.isin(edges, rivalled_edges) | np.isin(triggers, rivalled_triggers)).sum())


def usual_lag_us(lags_us: Integers, window_us: int) -> int:
    """The first high peak, since a generator's regular spikes repeat it once a period."""
    lags_us = np.sort(lags_us)
    crowds = _crowds(lags_us, window_us // 40)
    first = lags_us[np.argmax(crowds >= 0.7 * crowds.max())]
    return int(np.median(lags_us[(lags_us >= first) & (lags_us <= first + window_us // 20)]))


def look_like_chance(lags_us: Integers, window_us: int) -> bool:
    """Whether no tenth of the window holds clearly more than a tenth of the lags."""
    count = len(lags_us)
    most = _crowds(np.sort(lags_us), window_us // 10).max()
    return bool(count >= ENOUGH_TO_JUDGE and most < 0.1 * count + 5 * np.sqrt(0.1 * 0.9 * count))


def _crowds(sorted_us: Integers, span_us: int) -> Integers:
    return np.searchsorted(sorted_us, sorted_us + span_us, "right") - np.arange(len(sorted_us))
