"""How well each unit can be seen: add its template to the real sweeps, and look for it."""

import numpy as np

from spikematch.collision.evidence import Flags, Times
from spikematch.collision.evoked.bank import PHASES, SAMPLES
from spikematch.collision.evoked.model import Model
from spikematch.collision.evoked.pursuit import EDGE, SPIKE, Pursuit, Spikes, within

REPEATS = 8
"""For each unit and bin of latency, in each block of trials."""
COMBS = 8
"""A sweep takes a spike in every so many bins, which keeps them 2 ms apart."""
SAME_PLACE = 5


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
    added["place"] = _worst_places(model, done, edges)[unit, number]
    added["atom"], added["size"] = unit * PHASES + PHASES // 2, 1
    assert model.mean
    means = model.mean.copy(np.zeros(COMBS * units, int))
    _add_and_search(means, added)

    whole = own[:, edges[0] : edges[-1]].sum(axis=1)
    usable = np.flatnonzero(whole >= np.median(whole))
    sources = usable[np.arange(COMBS * units * REPEATS) * 7919 % len(usable)]
    trials = done.copy(sources)
    trials.bonus, trials.tables = model.bonus(means), np.arange(len(sources)) // REPEATS
    added = added.repeat(REPEATS)
    added["trial"] = added["trial"] * REPEATS + np.arange(len(added)) % REPEATS
    tried = own[sources[added["trial"]], added["place"]]
    _add_and_search(trials, added[tried])
    found = _has_near(added, trials.spikes[model.units_of(trials.spikes) >= 0], SAME_PLACE) & tried
    return found.reshape(units, bins, -1).sum(axis=2), tried.reshape(units, bins, -1).sum(axis=2)


def _add_and_search(pursuit: Pursuit, added: Spikes) -> None:
    # The unit cannot fire twice at once, so the added spike takes the place of its real one.
    pursuit.spikes = pursuit.spikes[~_has_near(pursuit.spikes, added, SAMPLES)]
    pursuit.add(added)
    pursuit.settle(added["trial"], added["place"])


def _worst_places(model: Model, done: Pursuit, edges: Times) -> Times:
    """In each bin, where each unit's spike would give the least evidence: [unit, bin]."""
    group, length = np.bincount(done.groups).argmax(), done.seen.shape[1]
    energies = done.view.energies[group, done.view.rows(np.arange(length))]
    evidence = energies[:, PHASES // 2 :: PHASES][:, : model.units] * model.trust[:, None]
    evidence[model.hidden] = 0
    edges = edges.clip(EDGE[0], length - EDGE[1] - 1)
    bins = zip(edges[:-1], np.maximum(edges[1:], edges[:-1] + 1), strict=True)
    return np.array([first + evidence[first:last].argmin(axis=0) for first, last in bins]).T


def _has_near(spikes: Spikes, others: Spikes, reach: int) -> Flags:
    """Whether each has one of the others within reach, in its trial and of its shape."""
    own, theirs = (
        (each["trial"] << 32) + (each["atom"] // PHASES << 20) + each["place"]
        for each in (spikes, others)
    )
    theirs.sort()
    return within(own, theirs, reach)
