"""The arithmetic in front of the matchers: artefact removal, then the high-pass."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from spikematch.engine.native import lib
from spikematch.units.unit import Integers


class Trace(NamedTuple):
    """Each is [sample, channel]."""

    counts: Integers
    """Without artefacts."""
    filtered: Integers
    hidden: Any
    recovering: Any


def rounded(value: Any, shift: int) -> Any:
    return (value + (1 << (shift - 1))) >> shift


def clamp_count(count: int) -> int:
    return int(min(max(count, -lib.SM_COUNT_LIMIT), lib.SM_COUNT_LIMIT))


def filter_stream(header: Any, counts: Integers, blanked: Sequence[bool]) -> Trace:
    counts = counts.astype(np.int64).clip(-lib.SM_COUNT_LIMIT, lib.SM_COUNT_LIMIT)
    filtered, ages = np.zeros((2, *counts.shape), np.int64)
    baselines = counts[0] << lib.SM_BASELINE_BITS
    tails = {
        channel: Tail(
            int(header["jump"][channel]),
            int(header["surprise"][channel]),
            int(header["spike_samples"]),
        )
        for channel in np.flatnonzero(header["jump"] != lib.SM_UNWATCHED)
    }
    for now, sample in enumerate(counts):
        begins = blanked[now] and not (now and blanked[now - 1])
        for channel, tail in tails.items():
            sample[channel], baselines[channel] = tail.remove(
                int(sample[channel]), int(baselines[channel]), blanked[now], begins
            )
            ages[now, channel] = tail.age
        rise = (sample << lib.SM_BASELINE_BITS) - baselines
        filtered[now] = rounded(rise, lib.SM_BASELINE_BITS + lib.SM_FILTERED_BITS)
        baselines += rise >> int(header["highpass_shift"])
    hidden = (ages > 0) & (ages <= lib.SM_FIT_SAMPLES) | np.array(blanked)[:, None]
    return Trace(counts, filtered.clip(-32768, 32767), hidden, ages > 0)


class Tail:
    """One channel's artefact: `size` above `rest`, which loses `decay` of itself each sample."""

    def __init__(self, jump: int, surprise: int, spike_samples: int = 0) -> None:
        self.jump, self.surprise, self.spike_samples = jump, surprise, spike_samples
        self.clear()

    def clear(self) -> None:
        self.rest = self.size = self.decay = self.age = self.drift = self.recent = self.spike = 0

    def remove(self, count: int, baseline: int, blanked: bool, begins: bool) -> tuple[int, int]:
        """The clean count, and the high-pass's baseline."""
        level = baseline >> lib.SM_BASELINE_BITS
        self.size -= self.size * self.decay >> lib.SM_DECAY_BITS
        clean = count - self.size
        fitting = 0 < self.age < lib.SM_FIT_SAMPLES
        if self.age:
            self.watch_for_spike(clean - level)
        if fitting:
            rough = abs(self.size) >> 2 if self.age < lib.SM_ROUGH_SAMPLES else 0
            surprised = abs(clean - self.rest) - rough > self.surprise
        else:
            drifts = self.age > 0 and self.keeps_drifting(clean - level)
            surprised = drifts or abs(clean - level) > (self.surprise if blanked else self.jump)
        if surprised or begins or abs(count) > lib.SM_RAIL:
            rest = self.rest if 0 < self.age <= lib.SM_FIT_SAMPLES else level
            self.clear()
            self.rest, self.size, self.decay, self.age = rest, count - rest, lib.SM_FIRST_DECAY, 1
            return rest, rest << lib.SM_BASELINE_BITS
        if not self.age:
            return count, baseline
        if fitting:
            self.learn(clean - self.rest)
        self.age += 1
        if self.age <= lib.SM_ROUGH_SAMPLES:
            return self.rest, baseline
        if self.age < lib.SM_TAIL_SAMPLES:
            return clamp_count(clean), baseline
        baseline = clamp_count(level + self.size) << lib.SM_BASELINE_BITS
        self.clear()
        return count, baseline

    def watch_for_spike(self, rise: int) -> None:
        """A steep edge is a spike's, and the slow waves after it are no failure of the fit."""
        edge = rise - self.recent
        self.recent += edge >> 1
        steep = abs(edge) > (self.surprise >> 1) + (self.surprise >> 3)
        frozen = self.age >= lib.SM_FIT_SAMPLES
        self.spike = self.spike_samples if steep and frozen else max(self.spike - 1, 0)

    def keeps_drifting(self, rise: int) -> bool:
        side = 0 if self.spike else (rise > self.surprise >> 2) - (rise < -(self.surprise >> 2))
        self.drift = self.drift + side if side * self.drift > 0 else side
        return bool(abs(self.drift) >= lib.SM_DRIFT_SAMPLES)

    def learn(self, error: int) -> None:
        """Least squares, a point at a time. The slope is divided by the size's top five bits."""
        n = self.age + 1
        level_gain = (2 * (2 * n - 1) << lib.SM_GAIN_BITS) // (n * (n + 1))
        slope_gain = (6 << lib.SM_GAIN_BITS) // (n * (n + 1))
        size = max(abs(self.size), lib.SM_SMALL_TAIL)
        dropped = size.bit_length() - 5
        reciprocal = round(4096 / ((size >> dropped) + 0.5))
        share = (error * slope_gain >> lib.SM_GAIN_BITS) * reciprocal >> (dropped - 4)
        decay = self.decay + (share if self.size < 0 else -share)
        self.decay = min(max(decay, 0), lib.SM_FASTEST_DECAY)
        self.size += error * level_gain >> lib.SM_GAIN_BITS
