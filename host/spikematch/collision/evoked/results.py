"""What the analysis gives for one block of a site's sweeps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spikematch.collision.evidence import Flags, Times, Waveforms
from spikematch.collision.evoked.bank import DELAYS, PEAK, PHASES
from spikematch.collision.evoked.hidden import widen
from spikematch.collision.evoked.impostors import count_mirrored, judge_locked
from spikematch.collision.evoked.model import Model, cut_spikes
from spikematch.collision.evoked.pursuit import Pursuit
from spikematch.units.unit import Floats

CUT = slice(PEAK - 8, PEAK + 20)
SEAM = 32
MASKED_SHARE = 0.15


class UnitResult(NamedTuple):
    spikes: Waveforms
    """In microvolts, with the artefact and any other spike taken out."""
    searched_us: Times
    """[span, start and end]: within these, it has no other spike."""
    hidden_us: Times
    found: Times
    """By bin of latency, as the rest are: how many of the `added` templates."""
    added: Times
    false: Floats
    """Detections that are taken to be of something else."""


@dataclass(frozen=True, eq=False)
class Block:
    site: str
    stimuli_us: Times
    """It replaces any earlier block that begins with the same stimulus."""
    bins_us: Times
    units: dict[str, UnitResult]


class Detections(NamedTuple):
    """Of one electrode, in some trials. Two of them are joined field by field."""

    units: Times
    peaks_us: Times
    lags_us: Times
    sizes: Floats
    """By the signal alone, with no prior."""
    energies: Floats
    errors: Floats
    cuts_uv: Floats
    searched_us: Times
    hidden_us: Times
    mirrored: Times
    """[1 or more, unit, bin]"""

    @classmethod
    def of(
        cls, model: Model, done: Pursuit, times_us: tuple[Times, Times], own: Flags, edges: Times
    ) -> "Detections":
        """`times_us` are of the trials' stimuli, and of their artefacts' onsets."""
        grid, (stimuli_us, onsets_us), residual = model.grid, times_us, done.residual()
        spikes = done.spikes[model.units_of(done.spikes) >= 0]
        trials, units, errors = (
            spikes["trial"],
            spikes["atom"] // PHASES,
            cut_spikes(residual, spikes),
        )
        peaks_us = onsets_us[trials] + grid.lags_us(
            spikes["place"] + DELAYS[spikes["atom"] % PHASES]
        )
        templates, energies = model.bank.templates[units], done.energies(spikes)
        white = errors + spikes["size"][:, None, None] * templates
        after = np.arange(grid.length) >= grid.zero
        # Where a sweep takes over from the one before, the trigger's matches bridge the seam.
        hidden = ~done.seen & np.where(after, own, ~widen(~own, 0, SEAM))
        searched = done.allowed | (hidden & after)

        def spans_us(flags: Flags) -> Times:
            rows, places = np.nonzero(np.diff(flags, axis=1, prepend=False, append=False))
            return (onsets_us[rows] + grid.lags_us(places - 0.5)).reshape(-1, 2)

        return cls(
            units,
            peaks_us,
            peaks_us - stimuli_us[trials],
            spikes["size"] + np.einsum("ijk,ijk->i", errors, templates) / energies,
            energies,
            errors.reshape(len(errors), model.bank.templates[0].size),
            model.whitener.colour(white)[:, CUT].astype(np.float16),
            spans_us(searched),
            spans_us(hidden),
            count_mirrored(model, done, residual, edges)[None],
        )

    def joined(self, other: "Detections") -> "Detections":
        return Detections._make(np.concatenate(each) for each in zip(self, other, strict=True))

    def by_unit(self, recall: Sequence[Times], bins_us: Times, trials: int) -> Iterator[UnitResult]:
        for unit, mirrored in enumerate(self.mirrored.sum(axis=0)):
            own = np.flatnonzero(self.units == unit)
            own = own[np.argsort(self.peaks_us[own])]
            doubts, strangers = judge_locked(
                self.lags_us[own], self.sizes[own], self.energies[own], self.errors[own], trials
            )
            own, doubts = own[~strangers], doubts[~strangers]
            doubted = np.histogram(self.lags_us[own], bins_us, weights=doubts)[0]
            # What is surely not its spike would spoil every trial, and may hide one that is.
            masked = (
                np.histogram(self.lags_us[own[doubts == 1]], bins_us)[0] > MASKED_SHARE * trials
            )
            own = own[doubts < 1]
            yield UnitResult(
                Waveforms(self.peaks_us[own], self.cuts_uv[own]),
                self.searched_us,
                self.hidden_us,
                recall[0][unit] * ~masked,
                recall[1][unit],
                np.maximum(mirrored, doubted),
            )
