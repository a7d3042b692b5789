"""What may pass for a unit: a piece of artefact, or another cell that the stimulus drives."""

import numpy as np

from spikematch.collision.evidence import Flags, Times
from spikematch.collision.evoked.bank import PHASES
from spikematch.collision.evoked.model import MIN_SIZE, Model
from spikematch.collision.evoked.pursuit import Pursuit
from spikematch.units.unit import Floats

LOCKED_US, MIN_LOCKED = 300, 3
"""So many detections this close in latency are judged together, by their mean."""
SURE_SIZE, DOUBTFUL_SIZE = 0.85, 0.75
SURE_CORRELATION, DOUBTFUL_CORRELATION = 0.92, 0.86
OTHER_CELL_CORRELATION, OTHER_CELL_SHARE = 0.92, 0.5
"""Small ones are another cell's if their shape is off too, or only the largest were detected."""


def count_mirrored(model: Model, done: Pursuit, residual: Floats, edges: Times) -> Times:
    """The trials in which each template is found upside down, as [unit, bin].

    No cell gives that, and noise or a remnant of artefact gives it as often as the right way up.
    """
    part = slice(edges[0], edges[-1])
    products, energies = (x[:, part, : model.units] for x in done.products(-residual))
    trials, places, units = np.nonzero(products > energies / 2)
    energies = np.broadcast_to(energies, products.shape)[trials, places, units]
    trust = model.trust[part][places]
    nats, sizes = model.bank.weigh(
        products[trials, places, units] * trust, energies * trust, units * PHASES
    )
    hit = (nats > 0) & (sizes > MIN_SIZE) & done.allowed[:, part][trials, places]
    found = np.zeros((len(products), model.units, len(edges) - 1), bool)
    bins = np.searchsorted(edges, places + edges[0], "right") - 1
    found[trials[hit], units[hit], bins[hit]] = True
    counts: Times = found.sum(axis=0)
    return counts


def judge_locked(
    lags_us: Times, sizes: Floats, energies: Floats, errors: Floats, trials: int
) -> tuple[Floats, Flags]:
    """For one unit's detections: the doubt of each, from 0 to 1, and which are another cell's.

    `errors` is what each leaves unexplained, whitened. Noise averages out of many detections at one
    latency, so their mean shows a wrong size or shape that no single one could.
    """
    order = np.argsort(lags_us)
    firsts = np.searchsorted(lags_us[order], lags_us - LOCKED_US)
    lasts = np.searchsorted(lags_us[order], lags_us + LOCKED_US, "right")
    counts = lasts - firsts

    def sums(values: Floats) -> Floats:
        running = np.cumsum(np.insert(values[order], 0, 0, axis=0), axis=0, dtype=float)
        within: Floats = running[lasts] - running[firsts]
        return within

    size, energy = sums(sizes) / counts, sums(energies) / counts
    # Products of different detections only, so that noise does not add to it.
    crossed = np.sum(sums(errors) ** 2, axis=1) - sums(np.sum(errors**2, axis=1))
    misfit = crossed.clip(0) / np.maximum(counts * (counts - 1), 1)
    correlation = np.sqrt(size**2 * energy / (size**2 * energy + misfit))
    doubt = np.maximum(
        (SURE_SIZE - size) / (SURE_SIZE - DOUBTFUL_SIZE),
        (SURE_CORRELATION - correlation) / (SURE_CORRELATION - DOUBTFUL_CORRELATION),
    )
    locked = (counts >= MIN_LOCKED) & (lags_us > 0)
    unlike = (correlation < OTHER_CELL_CORRELATION) | (counts < OTHER_CELL_SHARE * trials)
    return doubt.clip(0, 1) * locked, locked & (size < DOUBTFUL_SIZE) & unlike
