"""Analyse each site's sweeps in blocks, as they come or from a recording.

A model is learned from each block. So it follows an artefact that changes over a session, and time
and memory do not grow faster than the trials. Between two blocks, the results are provisional.
"""

from collections import deque
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from spikematch.collision.evidence import Flags, Times, Trace
from spikematch.collision.evoked.aligned import Aligned, Aligner, Grid
from spikematch.collision.evoked.electrodes import Electrode, electrodes_of
from spikematch.collision.evoked.fit import fit_model
from spikematch.collision.evoked.model import Model, near_samples
from spikematch.collision.evoked.pursuit import Pursuit
from spikematch.collision.evoked.recall import latency_bins_us, measure_recall
from spikematch.collision.evoked.results import Block, Detections
from spikematch.collision.sweeps import Sweep
from spikematch.units import UnitSet
from spikematch.units.unit import Floats

BLOCK_TRIALS = 32, 112
"""The fewest, however large the sweeps are, and the most."""
BLOCK_BYTES = 320 << 20
RELEARN = 4
"""Early in the first block, it learns again each time that the trials have grown by this factor."""
SHARED_FORMS = 4
MAX_QUICK_ELECTRODES = 8
"""With more, recall is measured only when a block ends, so that a live screen keeps up."""


def one_core() -> Any:
    """A `with` block in which BLAS starts no threads, which would spin beside the engine's."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> Any:
    return ThreadpoolController()


class Analysis:
    def __init__(self, units: UnitSet, wanted: Collection[str], longest_latency_us: int) -> None:
        self.electrodes = [e for e in electrodes_of(units) if set(e.units) & set(wanted)]
        self._aligner = Aligner(Grid(units.rate_hz, longest_latency_us), self.electrodes)
        self._sites: dict[str, SiteAnalysis] = {}

    @property
    def channels(self) -> int:
        """How many the sweeps must have."""
        return max(self._aligner.channels, default=-1) + 1

    @property
    def learned(self) -> int:
        """It grows whenever a model is learned from more trials."""
        return sum(site.learned for site in list(self._sites.values()))

    def add(self, site: str, sweep: Sweep, others_us: Sequence[int]) -> list[Block]:
        """In order of time. Returns the block that it completes, if any."""
        if site not in self._sites:
            self._sites[site] = SiteAnalysis(site, self._aligner, self.electrodes)
        return self._sites[site].add(self._aligner.align(sweep, others_us))

    def update(self, *, final: bool) -> list[Block]:
        """The open blocks. With `final`, they are just what they would be if nothing more came."""
        return [block for site in self._sites.values() for block in site.update(final=final)]

    def forget_sweeps(self) -> None:
        """Once no more will come. The models stay, for `traces`."""
        for site in self._sites.values():
            site.recent.clear()

    def traces(
        self, site: str, sweeps: Sequence[tuple[Sweep, Sequence[int], Collection[str]]]
    ) -> Iterator[tuple[str, int, Trace]]:
        """Of each sweep, with its other stimuli and the units wanted. A sham's site is empty."""
        aligner, known = self._aligner, self._sites.get(site)
        grid, aligned = aligner.grid, [aligner.align(*each[:2]) for each in sweeps]
        for index, electrode in enumerate(self.electrodes):
            chosen = [i for i, each in enumerate(sweeps) if set(each[2]) & set(electrode.units)]
            if not chosen:
                continue
            cleaned_uv, hidden = _of_electrode(
                [aligned[i] for i in chosen], aligner.rows(electrode)
            )
            if known and known.models:
                cleaned_uv = known.models[index].clean(cleaned_uv, hidden)
            for each, own_uv in zip(chosen, cleaned_uv, strict=True):
                (sweep, _, units), onset_us = sweeps[each], aligned[each].onset_us
                times_us = grid.lags_us(np.arange(grid.length)) + onset_us - sweep.at_us
                for unit in set(units) & set(electrode.units):
                    wire = electrode.best_wire(unit)
                    raw_uv = aligner.raw_uv(sweep, onset_us, electrode.channels[wire])
                    yield unit, sweep.at_us, Trace(times_us, own_uv[:, wire].copy(), raw_uv)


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

    def add(self, trial: Aligned) -> list[Block]:
        self.recent.append(trial)
        self._count += 1
        return [] if self._count % self._size else self.update(final=True)

    def update(self, *, final: bool) -> list[Block]:
        due = final or RELEARN * self.learned <= self._count < self._size / 2 or not self.models
        in_block = (self._count - 1) % self._size + 1
        if due and self._count > (self._finished if final else self.learned):
            self._finished = self._count if final else self._finished
            self._learn(in_block, final or len(self._electrodes) <= MAX_QUICK_ELECTRODES)
        elif new := self._count - self._searched:
            trials = list(self.recent)[-new:]
            found = [self._search(index, trials)[0] for index in range(len(self.models))]
            if new < in_block:
                found = [
                    old.joined(more) for old, more in zip(self._detections, found, strict=True)
                ]
            self._detections = found
        else:
            return []
        self._searched = self._count
        units = {
            name: result
            for each, found, recall in zip(
                self._electrodes, self._detections, self._recalls, strict=True
            )
            for name, result in zip(
                each.units, found.by_unit(recall, self._bins_us, in_block), strict=True
            )
        }
        stimuli_us = np.array([trial.at_us for trial in self.recent])[-in_block:]
        return [Block(self._name, stimuli_us, self._bins_us, units)]

    def _learn(self, in_block: int, measure: bool) -> None:
        """From the newest trials, so that a short last block borrows from the one before."""
        trials, grid = list(self.recent), self._aligner.grid
        near = slice(grid.zero, near_samples(grid).stop)
        mean_uv = sum(trial.filtered_uv[:, near] * ~trial.hidden[:, near] for trial in trials)
        models, self._detections, self._recalls = [], [], []
        for electrode in self._electrodes:
            rows = self._aligner.rows(electrode)
            shared = np.zeros((SHARED_FORMS, grid.length), np.float32)
            forms = _main_forms(np.delete(mean_uv, rows, axis=0))
            shared[: len(forms), near] = forms
            models.append(fit_model(grid, electrode, *_of_electrode(trials, rows), shared))
        self.models, self.learned = models, self._count
        for index, model in enumerate(models):
            found, done, own, edges = self._search(index, trials[-in_block:])
            self._detections.append(found)
            nothing = np.zeros((model.units, len(edges) - 1), int)
            recall = measure_recall(model, done, own, edges) if measure else (nothing, nothing)
            self._recalls.append(recall)

    def _search(
        self, index: int, trials: Sequence[Aligned]
    ) -> tuple[Detections, Pursuit, Flags, Times]:
        grid, model = self._aligner.grid, self.models[index]
        done = model.search(*_of_electrode(trials, self._aligner.rows(self._electrodes[index])))
        stimuli_us, onsets_us = np.array([trial[:2] for trial in trials]).T
        lags_us = self._bins_us - np.median(onsets_us - stimuli_us)
        edges = grid.zero + np.ceil(lags_us * grid.rate_hz / 1e6).astype(int)
        own = np.array([trial.own for trial in trials])
        return Detections.of(model, done, (stimuli_us, onsets_us), own, edges), done, own, edges


def _of_electrode(trials: Sequence[Aligned], rows: list[int]) -> tuple[Floats, Flags]:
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
