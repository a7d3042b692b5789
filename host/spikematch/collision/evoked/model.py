"""All that a block of sweeps shows of one electrode: its noise, artefact and templates."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spikematch.collision.evidence import Flags, Times, count_between
from spikematch.collision.evoked.aligned import Grid
from spikematch.collision.evoked.artefact import NEAR_US, Artefact, usual_forms
from spikematch.collision.evoked.bank import DELAYS, PEAK, PHASES, SAMPLES, WINDOW, Bank
from spikematch.collision.evoked.electrodes import Electrode
from spikematch.collision.evoked.hidden import stretches, widen
from spikematch.collision.evoked.noise import ORDER, Whitener
from spikematch.collision.evoked.pursuit import Pursuit, Spikes, spike_keys
from spikematch.collision.evoked.view import Views
from spikematch.units.filters import delay_matrix
from spikematch.units.unit import SHAPE_PEAK, Floats

SIZE, MIN_SPREAD = 1.05, 0.15
"""An evoked spike is often larger than a spontaneous one, and one in a burst smaller."""
SIZES = 0.6, 2.0
"""Outside these, it is some other cell's spike that the template fits best."""
BURST_US, BURST_SIZE = 10_000, 0.35
"""A burst before the stimulus may fade further, and its last spike still collides."""
MAX_RATE_HZ, EVOKED_ODDS = 200, 5
RIVAL_SHARE = 0.45
"""A competitor under this share of the smallest unit cannot pass for it, and is left as noise."""
MEAN_VARIANCE, TRIAL_VARIANCE = 0.25, 0.05
"""Distant cells of fixed latency stay in the mean sweep, with about this share of the noise."""
MIN_LOCKED_SIZE, LOCKED_SAMPLES, LOCKED_NATS = 0.7, 2, -1.5
COMMON_SHARE = 0.05
"""What is hidden in this share of the trials is left out of all."""
MAX_STARTS = 4
TEMPLATE_SPIKES = 10
"""A template counts as this many spikes, against those that the sweeps add to it."""
MAX_LEARNING_TRIALS = 56
HISTOGRAM_US, CHANCE_SPIKES = 600, 3
TRUST_US = 400
LATE_US = 10_000


class MeanSweep(NamedTuple):
    white: Floats
    counts: Times
    """Of the trials that show each sample."""


@dataclass(frozen=True, eq=False)
class Model:
    grid: Grid
    units: int
    """The first shapes are theirs."""
    whitener: Whitener
    views: Views
    hidden: Flags
    """[sample], in every trial."""
    trust: Floats
    """[sample]: 1 over the variance, in noise units, of what the model leaves unexplained."""
    mean: Pursuit | None = None
    """Of the mean sweep, in which a small spike of fixed latency is plainer than in any trial."""
    usual: Floats | None = None
    """[sample, shape]: the log odds that spikes gain where many trials have one."""

    @property
    def bank(self) -> Bank:
        return self.views.bank

    @classmethod
    def learn(
        cls, grid: Grid, electrode: Electrode, microvolts: Floats, hidden: Flags, shared: Floats
    ) -> "Model":
        """`microvolts` is [trial, sample, wire]. `shared` has forms that other electrodes show."""
        near, hidden = near_samples(grid), widen(hidden, 0, ORDER)
        common = _common(hidden, grid)
        seen = ~(hidden | common)
        quiet = seen.copy()
        quiet[:, grid.zero - grid.samples(1500) : grid.zero + grid.samples(LATE_US)] = False
        quiet = quiet if quiet.sum() > 2000 else seen
        whitener = Whitener.learn(microvolts, quiet, microvolts[:, near] * seen[:, near, None])
        white = whitener.whiten(microvolts)
        bank = _bank(electrode, whitener, grid.rate_hz)
        trust = np.ones(grid.length, np.float32)
        model = cls(grid, len(electrode.units), whitener, Views(bank, Artefact([])), common, trust)

        mean = _mean_sweep(white, seen)
        some = slice(None, None, -(-len(white) // MAX_LEARNING_TRIALS))
        white, seen = white[some, : near.stop], seen[some, : near.stop]

        # A spike of fixed latency first teaches the artefact its own shape, and half hides. So all
        # that may be one is taken out on trial; if it was not, the artefact must mimic its inverse.
        model = model._with_artefact(white, seen, None)._with_mean(mean, TRIAL_VARIANCE)
        model = model._with_artefact(white - model._locked()[:, : near.stop], seen, None)
        first = model._with_mean(mean, TRIAL_VARIANCE)._search(white, seen)
        model = model._with_templates(first)._with_artefact(first.left, seen, shared)
        model = model._with_mean(mean, MEAN_VARIANCE)
        second = model._search(white, seen)
        model = replace(model, trust=_trust(second, model), usual=_usual_bonus(second, model))
        return model._with_mean(mean, MEAN_VARIANCE)

    def search(self, microvolts: Floats, hidden: Flags) -> Pursuit:
        seen = ~(widen(hidden, 0, ORDER) | self.hidden)
        return self._search(self.whitener.whiten(microvolts), seen)

    def bonus(self, means: Pursuit) -> Floats:
        """For each mean sweep: a spike that it shows is expected in every trial."""
        spikes = means.spikes[means.spikes["size"] > MIN_LOCKED_SIZE]
        spikes = spikes[spikes["place"] > self.grid.zero]
        places = spikes["place"][:, None] + np.arange(-LOCKED_SAMPLES, LOCKED_SAMPLES + 1)
        bonus = np.zeros((*means.seen.shape, len(self.bank.templates)), np.float32)
        values = LOCKED_NATS - self.bank.log_odds[spikes["atom"], None]
        bonus[spikes["trial"][:, None], places, spikes["atom"][:, None] // PHASES] = values
        return bonus

    def clean(self, microvolts: Floats, hidden: Flags) -> Floats:
        """The sweeps less their artefacts and fields, and not a number where they are hidden."""
        done = self.search(microvolts, hidden)
        done.left = done.residual()
        done.add(done.spikes)
        return np.where(done.seen[..., None], self.whitener.colour(done.left), np.nan)

    def units_of(self, spikes: Spikes) -> Times:
        """Each spike's unit, or -1."""
        shapes, sizes = spikes["atom"] // PHASES, spikes["size"]
        keys = spike_keys(spikes)
        follows = count_between(np.sort(keys), keys - self.grid.samples(BURST_US), keys - 1) > 0
        smallest = np.where(follows & (spikes["place"] < self.grid.zero), BURST_SIZE, SIZES[0])
        return np.where((shapes < self.units) & (sizes > smallest) & (sizes < SIZES[1]), shapes, -1)

    def _search(self, white: Floats, seen: Flags) -> Pursuit:
        pursuit = self._pursuit(white, seen, self.trust)
        if self.mean:
            pursuit.bonus = self.bonus(self.mean).clip(self.usual, np.inf)
        pursuit.run()
        return pursuit

    def _pursuit(self, white: Floats, seen: Flags, trust: Floats) -> Pursuit:
        near = near_samples(self.grid)
        patterns, groups = _patterns(seen[:, near])
        seen = seen.copy()
        seen[:, near] = patterns[groups]
        view = self.views.of(near, patterns)
        return Pursuit(self.bank, view, white, seen, groups, trust[: seen.shape[1]])

    def _with_mean(self, mean: MeanSweep, variance: float) -> "Model":
        trust = (self.trust / (variance + 1 / mean.counts.clip(1))).astype(np.float32)
        pursuit = self._pursuit(mean.white[None], mean.counts[None] > mean.counts.max() / 2, trust)
        pursuit.thorough = True
        pursuit.run()
        return replace(self, mean=pursuit)

    def _locked(self) -> Floats:
        """The mean sweep's spikes alone."""
        assert self.mean
        alone = self.mean.copy(np.zeros(1, int))
        alone.left[:] = 0
        alone.add(alone.spikes)
        return alone.left

    def _with_artefact(self, white: Floats, seen: Flags, shared: Floats | None) -> "Model":
        """Without `shared`, it takes only the forms that cannot pass for a spike."""
        grid, near = self.grid, near_samples(self.grid)
        length, zero = near.stop - near.start, grid.zero - near.start
        ends = [end for _, end in stretches(self.hidden[near]) if zero <= end < length]
        starts = tuple(ends[:MAX_STARTS]) or (zero,)
        usual = usual_forms(length, grid.rate_hz, zero, starts, sharp=shared is not None)
        forms = [usual] * white.shape[2]
        if shared is not None:
            filtered = self.whitener.filter(shared[..., None].repeat(len(forms), axis=2))[:, near]
            forms = [np.hstack([usual, own]) for own in filtered.T]
        # The trials that show most of it; the others are cut short by a pair or a lost packet.
        patterns, groups = _patterns(seen[:, near])
        counts = [
            np.sum(patterns[groups][:, zero:][:, each[zero:]].all(axis=1)) for each in patterns
        ]
        pattern = patterns[
            np.argmax(np.minimum(counts, len(seen) / 2) * patterns[:, zero:].sum(axis=1))
        ].copy()
        pattern[:zero] = pattern[-WINDOW:] = False
        whole = patterns[groups][:, pattern].all(axis=1)
        trials = white[whole, near] * pattern[:, None]
        return replace(self, views=Views(self.bank, Artefact.learn(trials, pattern, forms)))

    def _with_templates(self, pursuit: Pursuit) -> "Model":
        """Correct them by the spontaneous spikes, since a unit changes after it is learned."""
        spikes, templates = pursuit.spikes, self.bank.templates.copy()
        spikes = spikes[spikes["place"] < self.grid.zero - SAMPLES]
        units, errors = self.units_of(spikes), cut_spikes(pursuit.left, spikes)
        for unit in range(self.units):
            sizes = spikes["size"][units == unit]
            if len(sizes):
                own = errors[units == unit] + (sizes - 1)[:, None, None] * templates[unit]
                templates[unit] += own.sum(axis=0) / (len(sizes) + TEMPLATE_SPIKES)
        return replace(
            self, views=Views(replace(self.bank, templates=templates), self.views.artefact)
        )


def near_samples(grid: Grid) -> slice:
    reach = min(grid.zero + grid.samples(NEAR_US) + WINDOW, grid.length)
    return slice(grid.zero - 2 * WINDOW, reach)


def cut_spikes(signal: Floats, spikes: Spikes) -> Floats:
    """[spike, sample, wire], each moved so that its peak is on a sample."""
    cuts: Floats = signal[
        spikes["trial"][:, None], spikes["place"][:, None] - PEAK + np.arange(SAMPLES)
    ]
    for phase, delay in enumerate(DELAYS):
        own = spikes["atom"] % PHASES == phase
        cuts[own] = delay_matrix(SAMPLES, -delay).astype(np.float32) @ cuts[own]
    return cuts


def _bank(electrode: Electrode, whitener: Whitener, rate_hz: float) -> Bank:
    first = SHAPE_PEAK - PEAK
    templates = whitener.whiten(electrode.waveforms_uv)[:, first : first + SAMPLES]
    rates_hz = np.array([shape.rate_hz for shape in electrode.shapes])
    rates_hz[: len(electrode.units)] = rates_hz[: len(electrode.units)].clip(1) * EVOKED_ODDS
    spreads = np.array([shape.amplitude_spread for shape in electrode.shapes]).clip(MIN_SPREAD)
    log_odds = np.log(rates_hz.clip(None, MAX_RATE_HZ) / rate_hz / PHASES)
    heights = np.linalg.norm(templates.reshape(len(templates), -1), axis=1)
    kept = heights >= RIVAL_SHARE * heights[: len(electrode.units)].min()
    log_odds, spreads = (
        each[kept].repeat(PHASES).astype(np.float32) for each in (log_odds, spreads)
    )
    return Bank(templates[kept], log_odds, spreads, SIZE)


def _mean_sweep(white: Floats, seen: Flags) -> MeanSweep:
    counts, sums = seen.sum(axis=0), np.sum(white * seen[..., None], axis=0)
    return MeanSweep((sums / counts.clip(1)[:, None]).astype(np.float32), counts)


def _common(hidden: Flags, grid: Grid) -> Flags:
    """Only what ends again counts, not where other stimuli cut the trials short."""
    common = np.zeros(grid.length, bool)
    shown = np.maximum.accumulate(~hidden[:, ::-1], axis=1)[:, ::-1]
    often = (hidden & shown).sum(axis=0) > COMMON_SHARE * shown.sum(axis=0)
    common[grid.zero - ORDER :] = often[grid.zero - ORDER :]
    return common


def _patterns(seen: Flags) -> tuple[Flags, Times]:
    """The few ways in which trials are hidden, and each trial's. Odd ones lose a little more."""
    usual = seen.mean(axis=0) >= 0.5
    blocks = np.add.reduceat(usual & ~seen, np.arange(0, seen.shape[1], ORDER), axis=1) > 0
    seen = seen & ~blocks.repeat(ORDER, axis=1)[:, : seen.shape[1]]
    numbers: dict[bytes, int] = {}
    groups = np.array([numbers.setdefault(each.tobytes(), len(numbers)) for each in seen])
    return seen[np.unique(groups, return_index=True)[1]], groups


def _usual_bonus(pursuit: Pursuit, model: Model) -> Floats:
    """From the histogram of latencies, for a response that jitters too much to show in the mean."""
    spikes, width = pursuit.spikes, model.grid.samples(HISTOGRAM_US)
    spikes = spikes[(model.units_of(spikes) >= 0) & (spikes["place"] > model.grid.zero)]
    counts = np.zeros((model.grid.length, len(model.bank.templates)))
    np.add.at(counts, (spikes["place"], spikes["atom"] // PHASES), 1)
    others = ndimage.uniform_filter1d(counts, width, axis=0) - CHANCE_SPIKES / width
    log_odds = np.log(others.clip(1e-9) / len(pursuit.seen))
    bonus: Floats = (log_odds - model.bank.log_odds[::PHASES]).clip(0).astype(np.float32)
    return bonus


def _trust(pursuit: Pursuit, model: Model) -> Floats:
    """From how much of the units' own shapes is left at each latency, which should be noise."""
    products, energies = (x[..., : model.units] for x in pursuit.products(pursuit.residual()))
    squares = np.mean(products**2 / energies, axis=2) * pursuit.allowed
    width = model.grid.samples(TRUST_US)
    sums, counts = (
        ndimage.uniform_filter1d(each.sum(axis=0, dtype=float), width)
        for each in (squares, pursuit.allowed)
    )
    variances = sums / np.maximum(counts, 0.5)
    usual = max(float(np.median(variances[counts > 0.5])), 1) if (counts > 0.5).any() else 1
    trust = np.full(model.grid.length, 1 / usual, np.float32)
    trust[: len(variances)] = 1 / np.maximum(variances, usual)
    return trust
