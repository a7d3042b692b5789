"""How well each unit can be seen: add its template to the real sweeps, and look for it."""

from itertools import cycle

import numpy as np

from spikematch.collision.evidence import Flags, Times
from spikematch.collision.evoked.bank import PHASES, SAMPLES
from spikematch.collision.evoked.model import Model
from spikematch.collision.evoked.pursuit import EDGE, SPIKE, Pursuit, Spikes, spike_keys, within
from spikematch.units.unit import Floats

REPEATS = 4, 8
"""For each unit and bin of latency, in each block of trials; and again if any was missed."""
PLAIN_ENERGY = 80
"""So plain a spike needs no help from the mean sweep."""
COMBS = 8
"""A sweep takes a spike in every so many bins, which keeps them 2 ms apart."""
SAME_PLACE = 5
MAX_LEFTOVER = 0.5


def latency_bins_us(longest_us: int) -> Times:
    """The bins' edges. They are finest where the artefact is."""
    steps = [np.arange(0, 4000, 250), np.arange(4000, 10_000, 500), np.arange(10_000, 20_000, 1000)]
    edges_us = np.concatenate([*steps, np.rint(20 * 1.2 ** np.arange(20)).astype(int) * 1000])
    return np.append(edges_us[edges_us < longest_us], longest_us)


def measure_recall(model: Model, done: Pursuit, own: Flags, edges: Times) -> tuple[Times, Times]:
    """The spikes found and the spikes added, as [unit, bin]. `edges` are samples.

    Each is added as if it came in every trial, and so to the mean sweep too.
    """
    units, bins = model.units, len(edges) - 1
    unit, number = (each.ravel() for each in np.indices((units, bins)))
    added: Spikes = np.zeros(len(unit), SPIKE)
    added["trial"] = (number % COMBS) * units + (unit + number // COMBS) % units
    added["place"], leftovers, evidence = _worst_places(model, edges)
    added["atom"] = unit * PHASES + PHASES // 2
    # What is left of the unit's shape may be a real spike that the artefact's model has half taken.
    # So it must not help the added one: it is topped up in a trial, and counts against in the mean.
    added["size"] = 1 - 2 * leftovers
    assert model.mean
    means = model.mean.copy(np.zeros(COMBS * units, int))
    _add_and_search(means, added[evidence < PLAIN_ENERGY])
    added["size"], bonus = 1 - leftovers, model.locked_bonus(means)

    whole = own[:, edges[0] : edges[-1]].sum(axis=1)
    sources = cycle(np.random.default_rng(0).permutation(np.flatnonzero(whole >= np.median(whole))))
    counts, doubtful = np.zeros((2, len(added)), int), np.ones(len(added), bool)
    for repeats in REPEATS:
        tables, rows = np.unique(added["trial"][doubtful], return_inverse=True)
        chosen = np.fromiter(sources, int, len(tables) * repeats)
        trials, some = done.copy(chosen), added[doubtful].repeat(repeats)
        trials.bonus, trials.tables = bonus, tables.repeat(repeats)
        some["trial"] = (rows[:, None] * repeats + np.arange(repeats)).ravel()
        tried = own[chosen[some["trial"]], some["place"]]
        _add_and_search(trials, some[tried])
        found = _has_near(some, trials.spikes[model.units_of(trials.spikes) >= 0], SAME_PLACE)
        counts[:, doubtful] += np.reshape([found & tried, tried], (2, -1, repeats)).sum(axis=2)
        if not (doubtful := (counts[0] < counts[1]) & (evidence > 0)).any():
            break
    return counts[0].reshape(units, bins), counts[1].reshape(units, bins)


def _add_and_search(pursuit: Pursuit, added: Spikes) -> None:
    # The unit cannot fire twice at once, so the added spike takes the place of its real one.
    pursuit.spikes = pursuit.spikes[~_has_near(pursuit.spikes, added, SAMPLES)]
    pursuit.add(added)
    pursuit.settle(added["trial"], added["place"])


def _worst_places(model: Model, edges: Times) -> tuple[Times, Floats, Floats]:
    """In each bin, where each unit is hardest to be sure of; the size left, and the energy."""
    assert model.mean
    products, energies = (
        x[0, :, : model.units] for x in model.mean.products(model.mean.residual())
    )
    leftovers = (products / energies).clip(0, MAX_LEFTOVER)
    evidence = energies * model.trust[:, None] * (1 - leftovers) ** 2
    evidence[model.hidden] = 0
    edges = edges.clip(EDGE[0], len(evidence) - EDGE[1] - 1)
    bins = zip(edges[:-1], np.maximum(edges[1:], edges[:-1] + 1), strict=True)
    places = np.array([first + evidence[first:last].argmin(axis=0) for first, last in bins])
    cells = places.T.ravel(), np.arange(model.units).repeat(len(places))
    return cells[0], leftovers[cells], evidence[cells]


def _has_near(spikes: Spikes, others: Spikes, reach: int) -> Flags:
    """Whether each has one of the others within reach, in its trial and of its shape."""
    return within(spike_keys(spikes), np.sort(spike_keys(others)), reach)
