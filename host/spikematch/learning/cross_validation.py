"""What to expect of units: play them spikes that they were not fitted on, through the C matcher."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from spikematch.engine import compile_plan
from spikematch.engine.scan import scan
from spikematch.learning.examples import CUT, CUT_PEAK, CUT_SAMPLES, Examples, thin
from spikematch.learning.fit import Fitter
from spikematch.learning.noise import draw_noise
from spikematch.learning.shapes import SHIFTS, white_cores
from spikematch.neuralynx import RAW_MICROVOLTS
from spikematch.units.filters import highpass_coefficients
from spikematch.units.unit import AnySite, Floats, Integers, UnitSet

FOLDS = 4
MAX_PER_KIND = 400
RIVAL_EXAMPLES = 500
SLOT = 192
LEAD_IN = 1024
SAME_SPIKE = 8
"""A match whose peak is within this many samples of a spike's is a match of that spike."""
FADE = np.minimum(np.minimum(CUT - CUT[0], CUT[-1] - CUT) / 8, 1)[:, None] * np.pi / 2


@dataclass(frozen=True)
class Take:
    """Held-out spikes in noise, as raw counts."""

    counts: Integers
    peaks: Integers
    cells: Integers
    rates_hz: Floats


@dataclass
class Tally:
    """One unit's matches. Rates are of the recording, not of the cross-validation."""

    rate_hz: float = 0.0
    right_hz: float = 0.0
    others_hz: float = 0.0
    """Of all the other recorded spikes."""
    confused_hz: float = 0.0
    """Those of them that matched."""
    stray_hz: float = 0.0
    """Matches of plain noise."""
    waits_us: list[float] = dataclasses.field(default_factory=list)

    @property
    def precision(self) -> float | None:
        matched_hz = self.right_hz + self.confused_hz + self.stray_hz
        return self.right_hz / matched_hz if matched_hz else None

    @property
    def recall(self) -> float:
        return self.right_hz / self.rate_hz

    @property
    def specificity(self) -> float | None:
        return 1 - self.confused_hz / self.others_hz if self.others_hz else None

    @property
    def delay_us(self) -> int | None:
        return round(float(np.median(self.waits_us))) if self.waits_us else None


class CrossValidation:
    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        examples = self.examples = fitter.examples
        chosen = thin(fitter.kinds, MAX_PER_KIND)
        rates = np.zeros(len(chosen))
        for kind in np.unique(fitter.kinds):
            own = fitter.kinds[chosen] == kind
            rates[own] = examples.spike_rates_hz[fitter.kinds == kind].sum() / own.sum()
        if fitter.crowded and fitter.cells:
            chosen, rates = _fewer_rivals(fitter, chosen, rates)
        self._tallied: dict[tuple[float, ...], list[Tally]] = {}
        rng = np.random.default_rng(0)
        fold = rng.permutation(len(examples.cells)) % FOLDS
        self.sites = [fitter.site(fold != index) for index in range(FOLDS)]
        self.takes = [
            _stage(examples, chosen[fold[chosen] == index], rates[fold[chosen] == index], rng)
            for index in range(FOLDS)
        ]

    def tallies(self, margins: Sequence[float] | None = None, **changes: Any) -> list[Tally]:
        """For each unit, with the units' margins or any of the site's settings changed."""
        if changes or margins is None:
            return self._tally(margins, changes)
        if (key := tuple(margins)) not in self._tallied:
            self._tallied[key] = self._tally(margins, {})
        return self._tallied[key]

    def _tally(self, margins: Sequence[float] | None, changes: dict[str, Any]) -> list[Tally]:
        tallies = [Tally() for _ in self.fitter.cells]
        rate_hz = self.examples.rate_hz
        quiet_s = sum(len(t.counts) - CUT_SAMPLES * len(t.peaks) for t in self.takes) / rate_hz
        for site, take in zip(self.sites, self.takes, strict=True):
            if margins is not None:
                changes["units"] = with_margins(site, margins)
            matches = play(dataclasses.replace(site, **changes), take.counts, rate_hz)
            for unit, (cell, tally) in enumerate(zip(self.fitter.cells, tallies, strict=True)):
                _count(tally, matches[matches["unit"] == unit], take, cell, quiet_s, rate_hz)
        return tallies


def _fewer_rivals(fitter: Fitter, chosen: Integers, rates_hz: Floats) -> tuple[Integers, Floats]:
    """On a probe, most spikes are of far cells and are never confused with a unit.

    Those most like a unit are all played. A draw of the rest stands for all of it.
    """
    kinds, white = fitter.kinds[chosen], fitter.white[chosen]
    rivals = np.flatnonzero(~np.isin(kinds, fitter.cells))
    if len(rivals) <= 2 * RIVAL_EXAMPLES:
        return chosen, rates_hz
    means = np.array([fitter.aligned[fitter.kinds == cell].mean(axis=0) for cell in fitter.cells])
    rows = white_cores(np.concatenate(SHIFTS[::2] @ means[:, None]), fitter.examples.whitener)
    nats = (white @ rows.T - np.sum(rows**2, axis=1) / 2).max(axis=1)
    for kind in np.unique(kinds):
        mean = white[kinds == kind].mean(axis=0)
        nats[kinds == kind] -= white[kinds == kind] @ mean - mean @ mean / 2
    far = rivals[np.argsort(-nats[rivals], kind="stable")[RIVAL_EXAMPLES:]]
    drawn, left = np.split(np.random.default_rng(0).permutation(far), [RIVAL_EXAMPLES])
    rates_hz = rates_hz.copy()
    rates_hz[drawn] *= rates_hz[far].sum() / rates_hz[drawn].sum()
    return np.delete(chosen, left), np.delete(rates_hz, left)


def with_margins(site: Any, margins: Sequence[float]) -> tuple[Any, ...]:
    pairs = zip(site.units, margins, strict=True)
    return tuple(dataclasses.replace(unit, margin=margin) for unit, margin in pairs)


def play(site: AnySite, counts: Integers, rate_hz: float) -> Any:
    on_first_channels = dataclasses.replace(site, channels=tuple(range(len(site.channels))))
    return scan(compile_plan(UnitSet(rate_hz, (on_first_channels,))), counts)


def raw_counts(filtered_uv: Floats, rate_hz: float) -> Floats:
    """Undo the live high-pass, down to about 1 Hz, so that the result cannot wander off scale."""
    _, denominator = highpass_coefficients(rate_hz)
    raw: Floats = signal.lfilter(denominator, [1, 2**-12 - 1], filtered_uv, axis=0)
    return raw / RAW_MICROVOLTS


def _stage(examples: Examples, held: Integers, rates_hz: Floats, rng: np.random.Generator) -> Take:
    peaks = LEAD_IN + SLOT * np.arange(len(held))
    stream = draw_noise(examples.whitener, 2 * LEAD_IN + SLOT * len(held), rng)
    window = peaks[:, None] + CUT
    stream[window] = (
        np.cos(FADE) * stream[window] + np.sin(FADE) * examples.noisy_waveforms_uv[held]
    )
    counts = raw_counts(stream, examples.rate_hz)
    if examples.views and examples.views.filter == "none":
        # With no filter, the envelope also sees the level that each spike rode on.
        level = examples.views.waveforms_uv[held].mean(axis=1) / RAW_MICROVOLTS
        first = CUT_PEAK - examples.views.peak_sample
        level -= counts[window[:, first : first + 32]].mean(axis=1)
        counts[LEAD_IN - SLOT // 2 :][: SLOT * len(held)] += np.repeat(level, SLOT, axis=0)
    return Take(np.rint(counts).astype(np.int32), peaks, examples.cells[held], rates_hz)


def _count(
    tally: Tally, matches: Any, take: Take, cell: int, quiet_s: float, rate_hz: float
) -> None:
    tally.rate_hz += float(take.rates_hz[take.cells == cell].sum())
    tally.others_hz += float(take.rates_hz[take.cells != cell].sum())
    peaks = matches["sample"] - matches["age"]
    slots = (peaks - LEAD_IN + SLOT // 2) // SLOT
    offsets = peaks - LEAD_IN - SLOT * slots
    staged = (slots >= 0) & (slots < len(take.peaks)) & (offsets >= CUT[0]) & (offsets <= CUT[-1])
    tally.stray_hz += int(np.count_nonzero(~staged)) / quiet_s
    # Elsewhere in an example there may be a second spike, of a cell that is not known.
    on_spike = staged & (np.abs(offsets) <= SAME_SPIKE)
    slots, first = np.unique(slots[on_spike], return_index=True)
    right = take.cells[slots] == cell
    tally.right_hz += float(take.rates_hz[slots[right]].sum())
    tally.confused_hz += float(take.rates_hz[slots[~right]].sum())
    waits = matches["sample"][on_spike][first] - take.peaks[slots]
    tally.waits_us += list(waits[right] * 1e6 / rate_hz)
