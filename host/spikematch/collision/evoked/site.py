"""Analyse one stimulation site's sweeps in blocks.

A model is learned from each block. So it follows an artefact that changes over a session, and time
and memory do not grow faster than the trials. Until then, the last model gives provisional results.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from spikematch.collision.evidence import Flags, Times
from spikematch.collision.evoked.aligned import Aligned, Aligner
from spikematch.collision.evoked.electrodes import Electrode
from spikematch.collision.evoked.fit import fit_model
from spikematch.collision.evoked.model import Model, near_samples
from spikematch.collision.evoked.pursuit import Pursuit
from spikematch.collision.evoked.recall import latency_bins_us, measure_recall
from spikematch.collision.evoked.results import Block, Detections, UnitResult
from spikematch.units.unit import Floats

BLOCK_TRIALS = 32, 112
"""The fewest, however large the sweeps are, and the most."""
BLOCK_BYTES = 320 << 20
RELEARN = 4
"""Early in the first block, it learns again each time that the trials have grown by this factor."""
SHARED_FORMS = 4
MAX_QUICK_ELECTRODES = 8
"""With more, recall is measured only when a block ends, so that a live screen keeps up."""


class SiteAnalysis:
    def __init__(self, name: str, aligner: Aligner, electrodes: Sequence[Electrode]) -> None:
        self._name, self._aligner, self._electrodes = name, aligner, electrodes
        sweep_bytes = 5 * aligner.grid.length * max(len(aligner.channels), 1)
        self._size = int(np.clip(BLOCK_BYTES // sweep_bytes, *BLOCK_TRIALS))
        self._bins_us = latency_bins_us(aligner.grid.longest_latency_us)
        self.recent: deque[Aligned] = deque(maxlen=self._size)
        self._count = self._searched = self.learned = self._finished = 0
        self.models: list[Model] = []
        self._recalls: list[tuple[Times, Times]] = []
        self._detections: list[Detections] = []
        """Of the open block, by electrode."""
        self._learning: Iterator[list[Block]] = iter(())
        self.is_learning = False

    def add(self, trial: Aligned, *, wait: bool) -> list[Block]:
        """Unless it is to `wait`, a block that this completes is left for `work` to learn from."""
        self.recent.append(trial)
        self._count += 1
        if self._count % self._size:
            return []
        blocks = self._finish_learning() + ([] if wait else self._search_new())
        self._start_learning(final=True)
        return blocks + (self._finish_learning() if wait or not self.models else [])

    def update(self, *, final: bool) -> list[Block]:
        if final:
            blocks = self._finish_learning()
            if self._count > self._finished:
                self._start_learning(final=True)
            return blocks + self._finish_learning()
        if not self.is_learning and (
            RELEARN * self.learned <= self._count < self._size / 2 or not self.models
        ):
            self._start_learning(final=False)
        return self._search_new() if self.models else self._finish_learning()

    def work(self) -> list[Block]:
        """Learn one more electrode. New sweeps need not wait for them all."""
        return next(self._learning, [])

    def _start_learning(self, *, final: bool) -> None:
        self._finished, self.is_learning = self._count if final else self._finished, True
        measure = final or len(self._electrodes) <= MAX_QUICK_ELECTRODES
        self._learning = self._learn(list(self.recent), self._count, measure)

    def _finish_learning(self) -> list[Block]:
        return [block for blocks in self._learning for block in blocks]

    def _learn(self, trials: list[Aligned], count: int, measure: bool) -> Iterator[list[Block]]:
        """From the newest trials, so that a short last block borrows from the one before."""
        grid, in_block = self._aligner.grid, trials[-1 - (count - 1) % self._size :]
        near = slice(grid.zero, near_samples(grid).stop)
        mean_uv = sum(trial.filtered_uv[:, near] * ~trial.hidden[:, near] for trial in trials)
        models, detections, recalls = [], [], []
        for electrode in self._electrodes:
            yield []
            rows = self._aligner.rows(electrode)
            shared = np.zeros((SHARED_FORMS, grid.length), np.float32)
            forms = _main_forms(np.delete(mean_uv, rows, axis=0))
            shared[: len(forms), near] = forms
            models.append(model := fit_model(grid, electrode, *of_electrode(trials, rows), shared))
            found, done, own, edges = self._search(model, electrode, in_block)
            detections.append(found)
            nothing = np.zeros((model.units, len(edges) - 1), int)
            recalls.append(
                measure_recall(model, done, own, edges) if measure else (nothing, nothing)
            )
        self.models, self._recalls, self.learned, self.is_learning = models, recalls, count, False
        if count % self._size:
            self._detections, self._searched = detections, count
            yield self._search_new() or [self._block(detections, in_block)]
        else:
            self._searched = max(self._searched, count)
            yield [self._block(detections, in_block)]

    def _search_new(self) -> list[Block]:
        in_block = list(self.recent)[-1 - (self._count - 1) % self._size :]
        if not (new := self._count - self._searched) or not self.models:
            return []
        pairs = zip(self.models, self._electrodes, strict=True)
        found = [self._search(*pair, in_block[-new:])[0] for pair in pairs]
        if new < len(in_block):
            found = [old.joined(more) for old, more in zip(self._detections, found, strict=True)]
        self._detections, self._searched = found, self._count
        return [self._block(found, in_block)]

    def _block(self, detections: list[Detections], trials: list[Aligned]) -> Block:
        units: dict[str, UnitResult] = {}
        for each, found, recall in zip(self._electrodes, detections, self._recalls, strict=True):
            results = found.by_unit(recall, self._bins_us, len(trials))
            units.update(zip(each.units, results, strict=True))
        return Block(self._name, np.array([trial.at_us for trial in trials]), self._bins_us, units)

    def _search(
        self, model: Model, electrode: Electrode, trials: Sequence[Aligned]
    ) -> tuple[Detections, Pursuit, Flags, Times]:
        grid = self._aligner.grid
        done = model.search(*of_electrode(trials, self._aligner.rows(electrode)))
        stimuli_us, onsets_us = np.array([trial[:2] for trial in trials]).T
        lags_us = self._bins_us - np.median(onsets_us - stimuli_us)
        edges = grid.zero + np.ceil(lags_us * grid.rate_hz / 1e6).astype(int)
        own = np.array([trial.own for trial in trials])
        return Detections.of(model, done, (stimuli_us, onsets_us), own, edges), done, own, edges


def of_electrode(trials: Sequence[Aligned], rows: list[int]) -> tuple[Floats, Flags]:
    """Microvolts as [trial, sample, wire], and where any wire is hidden."""
    microvolts = np.array([trial.filtered_uv[rows].T for trial in trials])
    return microvolts, np.array([trial.hidden[rows].any(axis=0) for trial in trials])


def _main_forms(means_uv: Floats) -> Floats:
    """The time courses that make up most of the other channels' mean sweeps."""
    if not len(means_uv):
        return means_uv
    strengths, axes = np.linalg.eigh(means_uv.astype(float) @ means_uv.T)
    strongest = np.flatnonzero(strengths > 1e-9 * strengths[-1])[-SHARED_FORMS:]
    forms: Floats = (axes[:, strongest] / np.sqrt(strengths[strongest])).T @ means_uv
    return forms
