"""Find the stimuli of a recording by their artefacts: steep edges, far larger than any spike's."""

from typing import NamedTuple

import numpy as np

from spikematch.collision.evidence import NO_TIMES, TRAIN_US, Times
from spikematch.neuralynx import RAW_MICROVOLTS
from spikematch.units.unit import MAX_WIRES, Floats, Integers

STEP_S, RISE_S, CALM_S = 60e-6, 200e-6, 300e-6
"""A step is measured over the first. An edge peaks within the second, and follows the third."""
CALM_SHARE, ONSET_SHARE = 0.2, 0.33
"""Of an edge's largest step."""
MIN_STEP_UV, MIN_STEP_NOISES = 100, 12
FEW_WIRES = 2 * MAX_WIRES
"""On up to this many, a spike can be as widespread as an artefact."""
MIN_ARTEFACT_UV, MAX_SPIKE_UV = 400, 1500
MIN_GAP_RATIO, MIN_ARTEFACTS = 1.6, 5
MIN_PAIR_US = 800


class Edge(NamedTuple):
    time_us: int
    step_uv: float
    before_uv: Floats
    peak_uv: Floats
    """Each wire's level at the top of the first phase."""


class OnsetFinder:
    """It is fed the recording block by block, and keeps only its steep edges."""

    def __init__(self, wires: list[int], rate_hz: float) -> None:
        self._wires, self._period_us = wires, 1e6 / rate_hz
        self._lag, self._rise, self._calm = (
            max(round(seconds * rate_hz), 1) for seconds in (STEP_S, RISE_S, CALM_S)
        )
        self._times_us = NO_TIMES
        self._counts: Integers = np.zeros((0, len(wires)), np.int32)
        self._edges: list[Edge] = []
        self._live_wires, self._floor_uv = 0, float(MIN_STEP_UV)

    def take(self, times_us: Times, counts: Integers) -> None:
        times_us = np.append(self._times_us, times_us)
        counts = np.concatenate([self._counts, counts[:, self._wires]])
        lead = self._lag + self._calm
        kept = lead + self._rise
        self._times_us, self._counts = times_us[-kept:], counts[-kept:]
        if len(counts) <= kept:
            return
        steps_uv = self._steps_uv(times_us, counts)
        for at in lead + np.flatnonzero(steps_uv[lead : -self._rise]):
            rise_uv = steps_uv[at : at + self._rise]
            step_uv = float(rise_uv.max())
            if steps_uv[at - self._calm : at].max() < CALM_SHARE * step_uv <= steps_uv[at]:
                levels_uv = counts[at - self._lag : at + self._rise] * np.float32(RAW_MICROVOLTS)
                moves_uv = levels_uv[self._lag :] - levels_uv[0]
                peak_uv = levels_uv[self._lag + (moves_uv @ moves_uv[0]).argmax()]
                onset_us = int(times_us[at + (rise_uv >= ONSET_SHARE * step_uv).argmax()])
                self._edges.append(Edge(onset_us, step_uv, levels_uv[0].copy(), peak_uv.copy()))

    def onsets_us(self) -> Times:
        threshold_uv = self._threshold_uv()
        onsets: list[Edge] = []
        for edge in (each for each in self._edges if each.step_uv >= threshold_uv):
            if not onsets or edge.time_us - onsets[-1].time_us > TRAIN_US:
                onsets.append(first := edge)
            elif edge.time_us - onsets[-1].time_us >= MIN_PAIR_US and _repeats(edge, first):
                onsets.append(edge)
        found = [edge.time_us for edge in onsets] if len(onsets) >= MIN_ARTEFACTS else []
        return np.array(found, np.int64)

    def first_onset_us(self) -> int | None:
        """Of the one artefact that is expected. On few wires, it must be larger than any spike."""
        floor_uv = MAX_SPIKE_UV if self._live_wires <= FEW_WIRES else 0
        largest_uv = max((edge.step_uv for edge in self._edges), default=0)
        floor = max(floor_uv, ONSET_SHARE * largest_uv)
        return next((edge.time_us for edge in self._edges if edge.step_uv >= floor), None)

    def _steps_uv(self, times_us: Times, counts: Integers) -> Floats:
        """For each sample, the step that more wires make than one spike moves. Small ones are 0."""
        steps = np.abs(counts[self._lag :] - counts[: -self._lag])
        noises = np.median(steps[::16], axis=0)
        live = int(np.count_nonzero(noises))
        noise_uv = float(np.median(noises[noises > 0])) * RAW_MICROVOLTS if live else 0.0
        floor_uv = max(MIN_STEP_UV, MIN_STEP_NOISES * noise_uv)
        if live > self._live_wires:
            self._live_wires, self._floor_uv = live, floor_uv
        rank = 1 if self._live_wires <= FEW_WIRES else max(MAX_WIRES + 1, self._live_wires // 4)
        steep = np.count_nonzero(steps >= round(floor_uv / RAW_MICROVOLTS), axis=1) >= rank
        # The level is another after a pause.
        steep &= times_us[self._lag :] - times_us[: -self._lag] < (self._lag + 4) * self._period_us
        steps_uv = np.zeros(len(counts))
        steps_uv[self._lag :][steep] = np.sort(steps[steep], axis=1)[:, -rank] * RAW_MICROVOLTS
        return steps_uv

    def _threshold_uv(self) -> float:
        """In the highest gap between the edges' sizes below which they could still be spikes."""
        times_us = np.array([edge.time_us for edge in self._edges], np.int64)
        steps_uv = np.array([edge.step_uv for edge in self._edges])
        firsts, lasts = (np.searchsorted(times_us, times_us + s * TRAIN_US) for s in (-1, 1))
        # Only the largest edge of each artefact, or its lesser ones would fill the gap.
        largest_uv = [
            step_uv
            for step_uv, first, last in zip(steps_uv, firsts, lasts, strict=True)
            if step_uv >= steps_uv[first:last].max(initial=0)
        ]
        sizes_uv = np.sort([self._floor_uv, *largest_uv])
        above_uv = sizes_uv[1 : max(len(sizes_uv) - MIN_ARTEFACTS + 1, 1)]
        below_uv = sizes_uv[: len(above_uv)]
        gaps = (above_uv >= MIN_GAP_RATIO * below_uv) & (below_uv < MAX_SPIKE_UV)
        if self._live_wires <= FEW_WIRES:
            gaps &= above_uv >= MIN_ARTEFACT_UV
        return float(np.sqrt(above_uv * below_uv)[gaps][-1]) if gaps.any() else MAX_SPIKE_UV


def _repeats(edge: Edge, first: Edge) -> bool:
    """Whether it is a further pulse of a pair or a train, which goes the same way as the first.

    The end of a pulse or of saturation only returns towards the level before the stimulus.
    """
    pulse_uv = first.peak_uv - first.before_uv
    moved, reached = (
        (edge.peak_uv - start_uv) @ pulse_uv / (pulse_uv @ pulse_uv)
        for start_uv in (edge.before_uv, first.before_uv)
    )
    return bool(moved > 0.5 and reached > 0.3)
