"""The decoder's mathematics, slowly and in float64. The C is tested against it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikematch.decoder.decoder import DecoderOptions, Estimate
from spikematch.decoder.model import Model
from spikematch.decoder.track import Track
from spikematch.engine.decoding import SHARP_SLOTS, Floats

FLOOR = 1e-7


def density(marks: Floats, bins: NDArray[Any], mark: Floats, sigma: float, count: int) -> Floats:
    weights = np.exp(-((marks - mark) ** 2).sum(axis=1) / (2 * sigma**2))
    return np.asarray(np.bincount(bins, weights, count) / (sigma * np.sqrt(2 * np.pi)))


def intensity(
    marks: Floats, bins: NDArray[Any], occupancy: Floats, mark: Floats, sigma: float = 20.0
) -> Floats:
    """RealtimeDecoder's: a bin that was never visited is impossible."""
    found = density(marks, bins, mark, sigma, len(occupancy)) + FLOOR
    return _normal(np.divide(found, occupancy, where=occupancy > 0, out=0 * found))


def credible_bins(probabilities: Floats, mass: float) -> int:
    return 1 + int(np.sum(np.cumsum(np.sort(probabilities)[::-1])[:-1] < mass))


def _normal(values: Floats) -> Floats:
    return np.asarray(values / values.sum())


class _Spike(NamedTuple):
    timestamp: int
    group: int
    intensity: Floats
    animal_bin: int


class ReferenceDecoder:
    """Like a `Decoder` whose model is frozen, and which is given only spikes that it can score."""

    def __init__(self, track: Track, options: DecoderOptions, model: Model) -> None:
        self.track, self.options, self.model = track, options, model
        transitions = options.transitions
        self.movements = np.array(
            [[transitions.matrix(each, track) for each in row] for row in transitions.movements]
        )
        self.joint = _normal(np.ones((len(transitions.states), track.bins)))
        self.firing = {name: np.ones(track.bins) for name in model.groups}
        self.waiting: list[_Spike] = []
        self.duplicates = 0

    def spike(self, timestamp: int, group: int, mark: Floats, animal_bin: int) -> Floats:
        marks, bins, _ = self.model.groups[group]
        frames, sigma, on_track = self.model.occupancy, self.options.sigma, self.track.on_track
        if self.options.compatible:
            found = intensity(marks, bins, frames, mark, sigma)
        else:
            found = self._per_frame(density(marks, bins, mark, sigma, len(frames)))
            found = _normal((found + FLOOR / frames[on_track].mean()) * on_track)
        self.waiting.append(_Spike(timestamp, group, found, animal_bin))
        return found

    def update(self, timestamp: int) -> Estimate:
        options = self.options
        right = timestamp - options.ticks(options.delay_us)
        left = right - options.ticks(options.bin_us)
        spikes = self._single([each for each in self.waiting if left <= each.timestamp < right])
        self.waiting = [each for each in self.waiting if each.timestamp >= right]
        for spike in spikes:
            self.firing[spike.group][spike.animal_bin] += 1
        likelihood = _normal(np.exp(-options.bin_us / 1e6 * self._rates_hz()) * self.track.on_track)
        for spike in spikes:
            likelihood = _normal(likelihood * spike.intensity)
        switches = np.asarray(options.transitions.switches)
        prior = np.einsum("sx,sz,szxy->zy", self.joint, switches, self.movements)
        self.joint = _normal(prior * likelihood)
        found = likelihood, self.joint.sum(axis=0)
        first, second = (credible_bins(each, options.credible_mass) for each in found)
        sharp = self._sharp(spikes)
        return Estimate(left, right, len(spikes), *found, self.joint, first, second, sharp)

    def _per_frame(self, counts: Floats) -> Floats:
        """As if each bin had seen one more frame, of average firing."""
        frames = self.model.occupancy
        return np.asarray((counts + counts.sum() / frames.sum()) / (frames + 1))

    def _rates_hz(self) -> Floats:
        frames, counts = self.model.occupancy, self.model.spike_counts
        if self.options.compatible:
            share = (frames + 1) / (frames + 1)[self.track.on_track].sum()
            return np.asarray(sum(map(_normal, self.firing.values())) / share)
        assert counts is not None
        return np.asarray(self._per_frame(counts) * frames.sum() / self.model.training_s)

    def _single(self, spikes: Sequence[_Spike]) -> list[_Spike]:
        kept: list[_Spike] = []
        for timestamp in sorted({each.timestamp for each in spikes}):
            same = [each for each in spikes if each.timestamp == timestamp]
            if len(same) < self.options.coincidence and self.options.compatible:
                kept.append(same[0])
            elif len(same) < self.options.coincidence:
                for group in self.model.groups:
                    kept += [each for each in same if each.group == group][:1]
        self.duplicates += len(spikes) - len(kept)
        return kept

    def _sharp(self, spikes: Sequence[_Spike]) -> list[int | None]:
        slots: list[int | None] = [None] * SHARP_SLOTS
        for number, spike in enumerate(spikes):
            if credible_bins(spike.intensity, self.options.credible_mass) > self.options.sharp_bins:
                continue
            if self.options.compatible:
                slots[number % SHARP_SLOTS] = spike.group
            elif spike.group not in slots:
                slots[slots.index(None) if None in slots else -1] = spike.group
        return slots
