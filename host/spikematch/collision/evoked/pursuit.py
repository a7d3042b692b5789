"""Explain whitened sweeps as a sum of templates, overlapping or not, for many trials at once.

A place is solved by taking out the spikes that were put there, and putting back the best of no
spike, one spike and two. Every change calls for a new look at its neighbourhood.
"""

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from spikematch.collision.evidence import Flags, Times
from spikematch.collision.evoked.bank import PEAK, PHASES, REACH, SAMPLES, WINDOW, Bank
from spikematch.collision.evoked.hidden import widen
from spikematch.collision.evoked.view import View
from spikematch.units.unit import Floats

SPIKE = np.dtype([("trial", np.int64), ("place", np.int64), ("atom", np.int64), ("size", "f4")])
Spikes = NDArray[Any]

EDGE = PEAK + REACH, WINDOW - PEAK - REACH
"""The samples that a place needs before and after it."""
CORE = 3, 4
"""Around its peak, these samples of a spike must be in view."""
MAX_ROUNDS, BATCH = 12, 128
COUPLED = 0.4
SCAN_SLACK = 4
"""In nats. The scan tries only whole samples, so it reads low."""
MISFIT_DEVIATIONS, ODD_SIZE = 3, 2
"""A spike that leaves so much unexplained has a neighbour; one of so odd a size may be two."""
PAIR_SHAPES, PAIR_SHIFTS = 4, np.array([-3, 0, 3])
"""A pair's first spike is sought among the best few shapes, these phases from their best."""
PAIR_SLACK, PAIR_BATCH = 5, 24
"""If the best single spike with a second comes within so many nats, other pairs are tried."""


class Pursuit:
    def __init__(
        self, bank: Bank, view: View, white: Floats, seen: Flags, groups: Times, trust: Floats
    ) -> None:
        """`white` is [trial, sample, component]. `trust` scales the evidence at each sample."""
        self.bank, self.view, self.seen, self.groups, self.trust = bank, view, seen, groups, trust
        self.spikes: Spikes = np.zeros(0, SPIKE)
        self.left = white * seen[..., None]
        """The signal less the spikes."""
        self.bonus = np.zeros((1, seen.shape[1], len(bank.templates)), np.float32)
        """[table, sample, shape]: added to the log odds, where a spike is expected."""
        self.tables = np.zeros(len(seen), np.int64)
        """Each trial's."""
        self.thorough = False
        """Whether every spike is tried as two, however well it fits."""
        self.allowed = ~widen(~seen, CORE[1], CORE[0])
        """Where a peak can be found."""
        self.allowed[:, : EDGE[0]] = self.allowed[:, -EDGE[1] :] = False

    def copy(self, trials: Times) -> "Pursuit":
        """Of these trials, which may repeat."""
        other = copy.copy(self)
        other.seen, other.groups = self.seen[trials], self.groups[trials]
        other.left, other.allowed = self.left[trials], self.allowed[trials]
        other.tables = self.tables[trials]
        rows, which = np.nonzero(trials[:, None] == self.spikes["trial"])
        other.spikes = self.spikes[which]
        other.spikes["trial"] = rows
        return other

    def residual(self) -> Floats:
        """The signal less the spikes and the artefact."""
        residual = self.left.copy()
        residual[:, self.view.near] -= self._artefacts(np.arange(len(residual)))
        return residual

    def products(self, residual: Floats) -> tuple[Floats, Floats]:
        """Each shape's product with it, and own energy, as [trial, sample, shape]."""
        rows = self.view.rows(np.arange(residual.shape[1]))
        energies = self.view.energies[:, :, PHASES // 2 :: PHASES][:, rows]
        shared = len(energies) == 1
        return self.bank.correlate(residual), energies if shared else energies[self.groups]

    def scan(self, residual: Floats) -> tuple[Times, Times]:
        """The trials and places at which a spike is likeliest."""
        products, energies = self.products(residual)
        # Under a third of a shape's size, no spike is better than any.
        trials, places, shapes = np.nonzero(products > energies / 3)
        energies = np.broadcast_to(energies, products.shape)[trials, places, shapes]
        nats = self.bank.weigh(
            products[trials, places, shapes] * self.trust[places],
            energies * self.trust[places],
            shapes * PHASES,
        )[0]
        nats += self.bonus[self.tables[trials], places, shapes]
        order = np.argsort(nats)
        order = order[nats[order] > -SCAN_SLACK]
        best = np.full(self.seen.shape, -np.inf, np.float32)
        best[trials[order], places[order]] = nats[order]
        best[~self.allowed] = -np.inf
        peaks = (best == ndimage.maximum_filter1d(best, 2 * REACH + 1)) & np.isfinite(best)
        order = np.argsort(-best[peaks], kind="stable")
        trials, places = np.nonzero(peaks)
        return trials[order], places[order]

    def run(self) -> Spikes:
        self.settle(*self.scan(self.residual()))
        return self.spikes

    def settle(self, trials: Times, places: Times) -> None:
        """Solve these places, in this order, and then all that this disturbs."""
        self._solve_until_still(trials, places)
        # Through the artefact's model, spikes that do not overlap still bear on each other.
        coupled = self.spikes[
            self.energies(self.spikes) < COUPLED * self.bank.energies[self.spikes["atom"]]
        ]
        self._solve_until_still(coupled["trial"], coupled["place"])

    def energies(self, spikes: Spikes) -> Floats:
        """What the artefact leaves of each one's template."""
        groups, rows = self.groups[spikes["trial"]], self.view.rows(spikes["place"])
        energies: Floats = self.view.energies[groups, rows, spikes["atom"]]
        return energies

    def _solve_until_still(self, trials: Times, places: Times) -> None:
        length = self.seen.shape[1]
        for _ in range(MAX_ROUNDS):
            keys = trials * length + places.clip(EDGE[0], length - EDGE[1])
            keys = keys[np.sort(np.unique(keys // REACH, return_index=True)[1])]
            if not len(keys):
                break
            now = _apart(keys)
            again = np.concatenate([keys[~now], self._solve(np.sort(keys[now]))])
            trials, places = np.divmod(again, length)

    def add(self, spikes: Spikes, sign: float = 1) -> None:
        """To the signal."""
        trials, samples = (
            spikes["trial"][:, None],
            spikes["place"][:, None] - PEAK + np.arange(SAMPLES),
        )
        sizes = sign * spikes["size"][:, None] * self.seen[trials, samples]
        values = self.bank.atoms[spikes["atom"]] * sizes[..., None]
        keys = spikes["trial"] * self.seen.shape[1] + spikes["place"]
        waiting = np.arange(len(spikes))
        while len(waiting):  # an assignment would count overlapping spikes only once
            now = waiting[_apart(keys[waiting], SAMPLES)]
            self.left[trials[now], samples[now]] += values[now]
            waiting = np.setdiff1d(waiting, now, assume_unique=True)

    def _artefacts(self, trials: Times) -> Floats:
        near = self.left[trials, self.view.near]
        for group in np.unique(self.groups[trials]):
            own, directions = self.groups[trials] == group, self.view.directions[group]
            signals = np.ascontiguousarray(near[own].transpose(2, 0, 1))
            near[own] = (signals @ directions @ directions.transpose(0, 2, 1)).transpose(1, 2, 0)
        return near

    def _windows(self, trials: Times, places: Times) -> Floats:
        samples = places[:, None] - EDGE[0] + np.arange(WINDOW)
        windows: Floats = self.left[trials[:, None], samples]
        rows = self.view.rows(samples)
        near = np.flatnonzero(rows[:, 0] < rows[:, -1])
        used, which = np.unique(trials[near], return_inverse=True)
        windows[near] -= self._artefacts(used)[which[:, None], rows[near]]
        return windows

    def _solve(self, keys: Times) -> Times:
        """The places are sorted and far apart. Returns those to look at next."""
        length = self.seen.shape[1]
        trials, places = np.divmod(keys, length)
        old = self._take_out(keys)
        windows = self._windows(trials, places)
        new = np.concatenate(
            [
                self._choose(trials[part], places[part], windows[part], old[part])
                for part in np.array_split(np.arange(len(keys)), 1 + len(keys) // BATCH)
            ]
        )
        found = new[new["size"] > 0]
        self.add(found, -1)
        self.spikes = np.concatenate([self.spikes, found])

        def marks(spikes: Spikes) -> Times:
            shapes, phases = np.divmod(spikes["atom"], PHASES)
            own = ((shapes + 1) * length + spikes["place"]) * PHASES + phases
            return np.sort(np.where(spikes["size"] > 0, own, 0), axis=1)

        # A step of one phase would only start its neighbours rocking.
        changed = keys[(np.abs(marks(old) - marks(new)) > 1).any(axis=1)]
        return self._unsettled(changed)

    def _unsettled(self, changed: Times) -> Times:
        """Beside each change: the spikes that overlap it, and any signal that is left."""
        length = self.seen.shape[1]
        keys = np.sort(self.spikes["trial"] * length + self.spikes["place"])
        crowded = np.searchsorted(keys, changed + SAMPLES) - np.searchsorted(
            keys, changed - SAMPLES
        )
        trials, places = np.divmod(changed, length)
        look = crowded > 1
        if len(changed):
            look |= self._is_misfit(self._windows(trials, places), places)
        near = keys[within(keys, changed[crowded > 1], SAMPLES)]
        sides = (changed[look, None] + np.array([-2, 2]) * REACH).ravel()
        same_trial = sides // length == trials[look].repeat(2)
        return np.concatenate([near, sides[same_trial]])

    def _is_misfit(self, windows: Floats, places: Times) -> Flags:
        if self.thorough:
            return np.ones(len(places), bool)
        terms = windows[0].size if len(windows) else 1
        excess = np.einsum("ijk,ijk->i", windows, windows) - terms
        misfit: Flags = excess * self.trust[places] > MISFIT_DEVIATIONS * np.sqrt(2 * terms)
        return misfit

    def _take_out(self, keys: Times) -> Spikes:
        """The two spikes nearest to each place, as [place, 2]. One of size 0 is none."""
        own = self.spikes["trial"] * self.seen.shape[1] + self.spikes["place"]
        inside = np.flatnonzero(within(own, keys, REACH))
        which = np.searchsorted(keys, own[inside] - REACH)
        order = np.lexsort((np.abs(own[inside] - keys[which]), which))
        inside, which = inside[order], which[order]
        ranks = np.arange(len(which)) - np.searchsorted(which, which)
        inside, which, ranks = inside[ranks < 2], which[ranks < 2], ranks[ranks < 2]
        old = np.zeros((len(keys), 2), SPIKE)
        old[which, ranks] = self.spikes[inside]
        self.add(self.spikes[inside])
        self.spikes = np.delete(self.spikes, inside)
        return old

    def _choose(self, trials: Times, places: Times, windows: Floats, old: Spikes) -> Spikes:
        """Up to two spikes for each window. A candidate is an atom at a shift."""
        bank, count, each = self.bank, len(self.bank.atoms), np.arange(len(trials))
        shifted, trust = places[:, None] + np.arange(-REACH, REACH + 1), self.trust[places, None]
        products = windows.reshape(len(trials), -1) @ bank.candidates.T * trust
        energies = self.view.energies[self.groups[trials, None], self.view.rows(shifted)]
        energies = energies.reshape(len(trials), -1) * trust
        atoms = np.tile(np.arange(count), 2 * REACH + 1)
        priors = self.bonus[self.tables[trials, None], shifted]
        priors[~self.allowed[trials[:, None], shifted]] = -np.inf
        priors = priors.repeat(PHASES, axis=2).reshape(len(trials), -1)
        nats, sizes = bank.weigh(products, energies, atoms)
        nats += priors

        best = nats.argmax(axis=1)
        chosen, gain = np.stack([best, best], axis=1), nats[each, best]
        chosen_sizes = np.stack([sizes[each, best] * (gain > 0), 0 * gain.clip(0)], axis=1)

        def weigh_pairs(
            own: Times, firsts: Times, overlaps: Floats
        ) -> tuple[Floats, Times, Floats]:
            return bank.weigh_pairs(products[own], energies[own], priors[own], firsts, overlaps)

        some = np.flatnonzero(gain > 0)
        if len(some) and not self.thorough:
            # Roughly, the artefact takes the same share of two spikes' overlap as of their own.
            shares = np.sqrt(energies[some] / bank.energies[atoms])
            rough = (
                bank.overlaps[best[some]] * shares * shares[np.arange(len(some)), best[some], None]
            )
            close = weigh_pairs(some, best[some, None], rough[:, None])[0] > gain[some] - PAIR_SLACK
            odd = np.abs(chosen_sizes[:, 0] - bank.size) > ODD_SIZE * bank.spreads[atoms[best]]
            some = some[close | odd[some] | (old["size"][some, 1] > 0)]
        for two in (some[i : i + PAIR_BATCH] for i in range(0, len(some), PAIR_BATCH)):
            firsts = self._firsts(nats[two], old[two], places[two])
            overlaps = self._overlaps(firsts, trials[two], places[two]) * trust[two, None]
            pair_nats, pair, pair_sizes = weigh_pairs(two, firsts, overlaps)
            better = pair_nats > gain[two]
            chosen[two[better]], chosen_sizes[two[better]] = pair[better], pair_sizes[better]

        new = np.zeros(chosen.shape, SPIKE)
        new["trial"], new["place"] = trials[:, None], places[:, None] - REACH + chosen // count
        new["atom"], new["size"] = chosen % count, chosen_sizes
        return new

    def _firsts(self, nats: Floats, old: Spikes, places: Times) -> Times:
        """The candidates that may be one of a pair, among them those that were there."""
        count = len(self.bank.atoms)
        by_shape = nats.reshape(len(nats), 2 * REACH + 1, -1, PHASES).transpose(0, 2, 1, 3)
        by_shape = by_shape.reshape(len(nats), count // PHASES, -1)
        shapes = np.argsort(-by_shape.max(axis=2), axis=1)[:, :PAIR_SHAPES]
        times = np.take_along_axis(by_shape.argmax(axis=2), shapes, axis=1)[..., None] + PAIR_SHIFTS
        shifts, phases = np.divmod(times.clip(0, by_shape.shape[2] - 1), PHASES)
        firsts = (shifts * count + shapes[..., None] * PHASES + phases).reshape(len(nats), -1)
        kept = (old["place"] - places[:, None] + REACH) * count + old["atom"]
        return np.hstack([firsts, np.where(old["size"] > 0, kept, firsts[:, :1])])

    def _overlaps(self, firsts: Times, trials: Times, places: Times) -> Floats:
        """Of each first with every candidate, through the artefact: [window, first, candidate]."""
        samples = places[:, None] - EDGE[0] + np.arange(WINDOW)
        overlaps, rows = self.bank.overlaps[firsts], self.view.rows(samples)
        near = rows[:, 0] < rows[:, -1]
        for group in np.unique(self.groups[trials[near]]):
            own = np.flatnonzero(near & (self.groups[trials] == group))
            shape = len(own), firsts.shape[1]
            vectors = self.bank.candidates[firsts[own]].reshape(*shape, WINDOW, -1)
            vectors = np.ascontiguousarray(vectors.transpose(3, 0, 1, 2))
            vectors *= self.seen[trials[own, None], samples[own]][:, None]
            directions = self.view.directions[group].take(rows[own], axis=1)
            vectors -= vectors @ directions @ directions.transpose(0, 1, 3, 2)
            flat = vectors.transpose(1, 2, 3, 0).reshape(shape[0] * shape[1], -1)
            overlaps[own] = (flat @ self.bank.candidates.T).reshape(*shape, -1)
        return overlaps


def spike_keys(spikes: Spikes) -> Times:
    """Close only for spikes of one trial and shape, which differ by their distance in samples."""
    keys: Times = (spikes["trial"] << 32) + (spikes["atom"] // PHASES << 20) + spikes["place"]
    return keys


def within(keys: Times, centres: Times, reach: int) -> Flags:
    """The centres are sorted."""
    return np.searchsorted(centres, keys + reach, "right") > np.searchsorted(centres, keys - reach)


def _apart(keys: Times, distance: int = WINDOW) -> Flags:
    """Those with no earlier one in the list within this distance."""
    order = np.argsort(keys, kind="stable")
    ordered, first = keys[order], np.ones(len(keys), bool)
    for step in range(1, len(keys)):
        if not (close := ordered[step:] - ordered[:-step] < distance).any():
            break
        first[np.maximum(order[step:], order[:-step])[close]] = False
    return first
