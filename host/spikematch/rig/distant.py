"""Cells too far away to be sorted: those that fire by themselves, and those that a site drives."""

import numpy as np
from numpy.typing import NDArray

from spikematch.rig.artefact import Adder
from spikematch.rig.scene import Scene
from spikematch.rig.shapes import Floats, draw_shape
from spikematch.rig.troubles import Troubles

PHASES = 8
BEFORE_US, AFTER_US = 500, 2000
HASH_CELLS, HASH_UV, HASH_HZ = 12, (10, 40), (60, 300)
VOLLEY_CELLS, VOLLEY_UV = 8, (15, 45)


class DistantCells:
    """`count` around each electrode. Their waveforms are kept at each fraction of a sample."""

    def __init__(
        self, scene: Scene, count: int, sizes_uv: tuple[int, int], rng: np.random.Generator
    ) -> None:
        self._sample_us = 1e6 / scene.rate_hz
        self.samples = round((BEFORE_US + AFTER_US) / self._sample_us)
        steps = np.arange(self.samples) + np.arange(PHASES)[:, None] / PHASES
        lags_us = steps.ravel() * self._sample_us - BEFORE_US
        taper = (np.minimum(lags_us + BEFORE_US, (AFTER_US - lags_us) / 3) / 150).clip(0, 1)
        wires = max((len(each.channels) for each in scene.electrodes), default=1)
        self.count = count * len(scene.electrodes)
        self._channels = np.zeros((self.count, wires), np.int64)
        self._waveforms = np.zeros((self.count, PHASES, self.samples, wires), np.float32)
        for index in range(self.count):
            electrode = scene.electrodes[index // count]
            # Some are of the same type as a sorted cell, and so have its time course.
            if electrode.neurons and rng.random() < 0.4:
                shape = electrode.neurons[rng.integers(len(electrode.neurons))].shape
            else:
                shape = draw_shape(rng, np.ones(1), rng.uniform(130, 330))
            forms = shape(lags_us)
            form = forms[:, np.abs(forms).max(axis=0).argmax()] * taper
            shares = rng.uniform(0.4, 1, len(electrode.channels))
            size_uv = sizes_uv[0] * (sizes_uv[1] / sizes_uv[0]) ** rng.random()
            waveform = np.outer(form / np.abs(form).max(), size_uv * shares / shares.max())
            self._channels[index, : len(shares)] = electrode.channels
            self._waveforms[index, ..., : len(shares)] = waveform.reshape(PHASES, self.samples, -1)

    def add(
        self, microvolts: NDArray[np.float32], cells: NDArray[np.int64], peaks_us: Floats
    ) -> None:
        """The peaks count from the first row, and each spike must fit."""
        starts = (peaks_us - BEFORE_US) / self._sample_us
        firsts = np.ceil(starts).astype(np.int64)
        phases = ((firsts - starts) * PHASES).astype(np.int64)
        rows = firsts[:, None, None] + np.arange(self.samples)[:, None]
        places = rows * microvolts.shape[1] + self._channels[cells, None]
        np.add.at(microvolts.reshape(-1), places.ravel(), self._waveforms[cells, phases].ravel())


class Hash:
    """Adds their spontaneous spikes to one block after another."""

    def __init__(self, scene: Scene, troubles: Troubles, seed: int) -> None:
        rng = troubles.rng("hash")
        self._cells = DistantCells(scene, HASH_CELLS * ("hash" in troubles), HASH_UV, rng)
        self._firing_hz = rng.uniform(*HASH_HZ) / HASH_CELLS * self._cells.count
        self._rate_hz, self._rng = scene.rate_hz, troubles.rng("hash", seed)
        self._overhang: NDArray[np.float32] | float = 0

    def add(self, microvolts: NDArray[np.float32]) -> None:
        if not self._cells.count:
            return
        (samples, channels), rng = microvolts.shape, self._rng
        seconds = samples / self._rate_hz
        count = rng.poisson(self._firing_hz * seconds)
        peaks_us = BEFORE_US + rng.uniform(0, seconds * 1e6, count)
        spikes = np.zeros((samples + self._cells.samples, channels), np.float32)
        spikes[: self._cells.samples] = self._overhang
        self._cells.add(spikes, rng.integers(self._cells.count, size=count), peaks_us)
        microvolts += spikes[:samples]
        self._overhang = spikes[samples:]


class Volley:
    """Those that one site drives, each at its own latency. Some hardly ever fail."""

    def __init__(self, scene: Scene, troubles: Troubles, line: int) -> None:
        rng = troubles.rng("volley", line)
        self._cells = DistantCells(scene, VOLLEY_CELLS * ("volley" in troubles), VOLLEY_UV, rng)
        self._latencies_us = 1300 * 10 ** rng.random(self._cells.count)
        self._jitters_us = 15 * 10 ** rng.random(self._cells.count)
        self._chances = rng.uniform(0.4, 1.15, self._cells.count)

    def draw(self, rng: np.random.Generator, lags_us: Floats, channels: int) -> Adder:
        cells = np.flatnonzero(rng.random(self._cells.count) < self._chances)
        peaks_us = rng.normal(self._latencies_us[cells], self._jitters_us[cells]) - lags_us[0]
        samples = lags_us.searchsorted(peaks_us.max(initial=0)) + self._cells.samples + 1
        spikes = np.zeros((samples, channels), np.float32)
        self._cells.add(spikes, cells, np.maximum(peaks_us, BEFORE_US))

        def add(microvolts: NDArray[np.float32], rows: slice) -> None:
            microvolts[: len(spikes[rows])] += spikes[rows]

        return add
