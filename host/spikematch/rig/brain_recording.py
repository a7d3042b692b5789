"""The simulated brain's raw stream, where the stimuli are known in advance."""

import bisect
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikematch.neuralynx import build_packets
from spikematch.neuralynx.packets import RawPackets
from spikematch.rig.background import Background
from spikematch.rig.brain import Cell, Firing, LiveCell
from spikematch.rig.distant import Hash
from spikematch.rig.recording import Recording, Spike, add_spike, digitise
from spikematch.rig.scene import Electrode, Neuron, Scene
from spikematch.rig.shapes import AFTER_PEAK_US, BEFORE_PEAK_US
from spikematch.rig.stimulation import Stimulation
from spikematch.rig.troubles import GENTLE, Troubles

BLOCK_SAMPLES = 4096
FOREIGN = "field", "neighbour"
"""Causes of what looks like a cell's spike, and is not."""


class RecordedCell(NamedTuple):
    electrode: Electrode
    neuron: Neuron
    live: LiveCell

    @property
    def unit(self) -> str:
        return self.electrode.unit_name(self.neuron)

    def spike(self, firing: Firing, rng: np.random.Generator) -> Spike:
        size = firing.gain * rng.normal(1, self.neuron.amplitude_spread)
        return Spike(firing.time_us, size, self.electrode, self.neuron)


def start_cells(
    scene: Scene, cells: Mapping[str, Cell], troubles: Troubles, seed: int
) -> list[RecordedCell]:
    """Neurons that are not in `cells` fire on their own."""
    rng, started = np.random.default_rng(seed), []
    for electrode in scene.electrodes:
        for neuron in electrode.neurons:
            unit = electrode.unit_name(neuron)
            cell = cells.get(unit, Cell(neuron.firing_hz))
            if neuron.cell is not None:
                cell = troubles.applied_to(cell, unit)
            live = LiveCell(cell, int(rng.integers(2**60)))
            started.append(RecordedCell(electrode, neuron, live))
    return started


@dataclass(frozen=True)
class BrainRecording(Recording):
    """It needs a duration."""

    cells: Mapping[str, Cell] = field(default_factory=dict)
    troubles: Troubles = GENTLE
    stimuli: tuple[tuple[float, int], ...] = ()
    """Each one's onset from the start, and its line, in time order."""
    silent: bool = False
    """The channels beyond the last electrode carry nothing."""

    @cached_property
    def firings(self) -> list[tuple[RecordedCell, Firing]]:
        """In time order."""
        if self.duration_us is None:
            raise ValueError("a brain's recording must end; give it a duration")
        firings = []
        for cell in start_cells(self.scene, self.cells, self.troubles, self.seed):
            own = []
            for onset_us, line in self.stimuli:
                own += cell.live.advance(onset_us)
                cell.live.stimulate(onset_us, line)
            firings += [(cell, each) for each in own + cell.live.advance(self.duration_us)]
        return sorted(firings, key=lambda each: each[1].time_us)

    def spikes(self) -> Iterator[Spike]:
        rng = np.random.default_rng([self.seed, 1])
        return (cell.spike(firing, rng) for cell, firing in self.firings)

    def truth_rows(self) -> Iterator[tuple[int, str]]:
        for cell, firing in self.firings:
            if cell.neuron.cell is not None and firing.cause not in FOREIGN:
                yield self.start_us + round(firing.time_us), cell.unit

    def blocks(self, block_samples: int = BLOCK_SAMPLES) -> Iterator[RawPackets]:
        spikes, total, scene = list(self.spikes()), self.samples or 0, self.scene
        peaks_us, coming = [spike.time_us for spike in spikes], deque(self.stimuli)
        wires = [wire for electrode in scene.electrodes for wire in electrode.channels]
        channels = max(wires) + 1 if self.silent else scene.channels
        background = Background(scene, np.random.SeedSequence(self.seed, spawn_key=[0]), channels)
        distant = Hash(scene, self.troubles, self.seed)
        stimulation = Stimulation(scene, self.troubles, self.seed, channels=channels)
        for first in range(0, total, block_samples):
            times_us = np.arange(first, min(first + block_samples, total)) * 1e6 / self.rate_hz
            microvolts = background.next(len(times_us))
            distant.add(microvolts)
            earliest = bisect.bisect(peaks_us, times_us[0] - AFTER_PEAK_US)
            for spike in spikes[earliest : bisect.bisect(peaks_us, times_us[-1] + BEFORE_PEAK_US)]:
                add_spike(microvolts, times_us, spike)
            stimulation.forget(first)
            while coming and coming[0][0] <= times_us[-1]:
                stimulation.stimulate(*coming.popleft())
            stimulation.add(microvolts, first)
            stimulation.overload(microvolts, times_us)
            ttl = np.zeros(len(times_us), np.uint32)
            for stimulus in stimulation.recent:
                stimulus.read_back(ttl, times_us)
            counts: NDArray[np.int32] = np.zeros((len(times_us), scene.channels), np.int32)
            counts[:, :channels] = digitise(microvolts)
            yield build_packets(self.start_us + times_us.astype(np.int64), counts, ttl)
