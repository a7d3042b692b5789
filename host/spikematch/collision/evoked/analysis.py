"""Analyse the sweeps of every stimulation site, as they come or from a recording."""

from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from spikematch.collision.evidence import Trace
from spikematch.collision.evoked.aligned import Aligner, Grid
from spikematch.collision.evoked.electrodes import electrodes_of
from spikematch.collision.evoked.results import Block
from spikematch.collision.evoked.site import SiteAnalysis, of_electrode
from spikematch.collision.sweeps import Sweep
from spikematch.units import UnitSet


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

    def add(
        self, site: str, sweep: Sweep, others_us: Sequence[int], *, wait: bool = True
    ) -> list[Block]:
        """In order of time. Returns a block that it completes, unless that is left to `work`."""
        if site not in self._sites:
            self._sites[site] = SiteAnalysis(site, self._aligner, self.electrodes)
        return self._sites[site].add(self._aligner.align(sweep, others_us), wait=wait)

    def update(self, *, final: bool) -> list[Block]:
        """The open blocks. With `final`, they are just what they would be if nothing more came."""
        return [block for site in self._sites.values() for block in site.update(final=final)]

    @property
    def is_learning(self) -> bool:
        return any(site.is_learning for site in self._sites.values())

    def work(self) -> list[Block]:
        """A short step of the learning that was put off."""
        return next((site.work() for site in self._sites.values() if site.is_learning), [])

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
            cleaned_uv, hidden = of_electrode([aligned[i] for i in chosen], aligner.rows(electrode))
            if known and known.models:
                cleaned_uv = known.models[index].clean(cleaned_uv, hidden)
            for each, own_uv in zip(chosen, cleaned_uv, strict=True):
                (sweep, _, units), onset_us = sweeps[each], aligned[each].onset_us
                times_us = grid.lags_us(np.arange(grid.length)) + onset_us - sweep.at_us
                for unit in set(units) & set(electrode.units):
                    wire = electrode.best_wire(unit)
                    raw_uv = aligner.raw_uv(sweep, onset_us, electrode.channels[wire])
                    yield unit, sweep.at_us, Trace(times_us, own_uv[:, wire].copy(), raw_uv)
