"""What is known of one electrode in a block of sweeps: its noise, artefact and templates."""

from dataclasses import dataclass

import numpy as np

from spikematch.collision.evidence import Flags, Times, count_between
from spikematch.collision.evoked.aligned import Grid
from spikematch.collision.evoked.artefact import NEAR_US
from spikematch.collision.evoked.bank import DELAYS, PEAK, PHASES, SAMPLES, WINDOW, Bank
from spikematch.collision.evoked.hidden import widen
from spikematch.collision.evoked.noise import ORDER, Whitener
from spikematch.collision.evoked.pursuit import Pursuit, Spikes, spike_keys
from spikematch.collision.evoked.view import Views
from spikematch.units.filters import delay_matrix
from spikematch.units.unit import Floats

MIN_SIZE, MAX_SIZE = 0.6, 2.0
"""Outside these, it is some other cell's spike that the template fits best."""
BURST_US, MIN_BURST_SIZE = 10_000, 0.35
"""A burst before the stimulus may fade further, and its last spike still collides."""
MIN_LOCKED_SIZE = 0.7
LOCKED_SAMPLES, LOCKED_NATS = 2, -1.5
"""This near to a spike of fixed latency, these are the log odds of one in any trial."""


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
    bonus: Floats
    """[sample, shape]: added to the log odds where many trials have a spike."""
    mean: Pursuit | None = None
    """Of the mean sweep, in which a small spike of fixed latency is plainer than in any trial."""

    @property
    def bank(self) -> Bank:
        return self.views.bank

    def search(self, microvolts: Floats, hidden: Flags) -> Pursuit:
        """`microvolts` is [trial, sample, wire]."""
        seen = ~(widen(hidden, 0, ORDER) | self.hidden)
        return self.search_white(self.whitener.whiten(microvolts), seen)

    def search_white(self, white: Floats, seen: Flags) -> Pursuit:
        pursuit = self.pursuit(white, seen, self.trust)
        if self.mean:
            pursuit.bonus = np.maximum(self.locked_bonus(self.mean), self.bonus)
        pursuit.run()
        return pursuit

    def pursuit(self, white: Floats, seen: Flags, trust: Floats) -> Pursuit:
        near = near_samples(self.grid)
        patterns, groups = hiding_patterns(seen[:, near])
        seen = seen.copy()
        seen[:, near] = patterns[groups]
        view = self.views.of(near, patterns)
        return Pursuit(self.bank, view, white, seen, groups, trust[: seen.shape[1]])

    def clean(self, microvolts: Floats, hidden: Flags) -> Floats:
        """The sweeps less their artefacts and fields, and not a number where they are hidden."""
        done = self.search(microvolts, hidden)
        done.left = done.residual()
        done.add(done.spikes)
        return np.where(done.seen[..., None], self.whitener.colour(done.left), np.nan)

    def locked_bonus(self, means: Pursuit) -> Floats:
        """For each mean sweep: a spike that it shows is expected in every trial."""
        spikes = means.spikes
        locked = (spikes["size"] > MIN_LOCKED_SIZE) & (spikes["place"] > self.grid.zero)
        return self.expecting(spikes[locked], len(means.seen))

    def expecting(self, spikes: Spikes, tables: int) -> Floats:
        """A bonus as [table, sample, shape]. A spike's trial says which table it is for."""
        places = spikes["place"][:, None] + np.arange(-LOCKED_SAMPLES, LOCKED_SAMPLES + 1)
        bonus = np.zeros((tables, *self.bonus.shape), np.float32)
        values = LOCKED_NATS - self.bank.log_odds[spikes["atom"], None]
        bonus[spikes["trial"][:, None], places, spikes["atom"][:, None] // PHASES] = values
        return bonus

    def units_of(self, spikes: Spikes) -> Times:
        """Each spike's unit, or -1."""
        shapes, sizes, keys = spikes["atom"] // PHASES, spikes["size"], spike_keys(spikes)
        follows = count_between(np.sort(keys), keys - self.grid.samples(BURST_US), keys - 1) > 0
        smallest = np.where(follows & (spikes["place"] < self.grid.zero), MIN_BURST_SIZE, MIN_SIZE)
        return np.where((shapes < self.units) & (sizes > smallest) & (sizes < MAX_SIZE), shapes, -1)


def near_samples(grid: Grid) -> slice:
    """Those for which the artefact is modelled, with a margin."""
    reach = min(grid.zero + grid.samples(NEAR_US) + WINDOW, grid.length)
    return slice(grid.zero - 2 * WINDOW, reach)


def cut_spikes(signal: Floats, spikes: Spikes) -> Floats:
    """[spike, sample, wire], each moved so that its peak is on a sample."""
    samples = spikes["place"][:, None] - PEAK + np.arange(SAMPLES)
    cuts: Floats = signal[spikes["trial"][:, None], samples]
    for phase, delay in enumerate(DELAYS):
        own = spikes["atom"] % PHASES == phase
        cuts[own] = delay_matrix(SAMPLES, -delay).astype(np.float32) @ cuts[own]
    return cuts


def hiding_patterns(seen: Flags) -> tuple[Flags, Times]:
    """The few ways in which trials are hidden, and each trial's. Odd ones lose a little more."""
    usual = seen.mean(axis=0) >= 0.5
    blocks = np.add.reduceat(usual & ~seen, np.arange(0, seen.shape[1], ORDER), axis=1) > 0
    seen = seen & ~blocks.repeat(ORDER, axis=1)[:, : seen.shape[1]]
    numbers: dict[bytes, int] = {}
    groups = np.array([numbers.setdefault(each.tobytes(), len(numbers)) for each in seen])
    return seen[np.unique(groups, return_index=True)[1]], groups
