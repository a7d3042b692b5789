"""Sort spikes into cells: cut them too fine, then join the pieces that no valley parts."""

import dataclasses
import warnings
from collections import Counter
from itertools import combinations

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from spikematch.learning.examples import ARTEFACT, CUT_PEAK, Examples
from spikematch.learning.shapes import CORE, SHIFTS, best_shifts
from spikematch.units.filters import whiten
from spikematch.units.unit import MAX_SITE_UNITS, Floats, Integers

COMPONENTS_PER_WIRE = 3
MAX_PIECES, SPIKES_PER_PIECE = 28, 40
ROUNDS = 2
VALLEY = 0.75
"""Two pieces are two cells if the density between them falls to this share of the lower peak."""
APART, SHAPE_CHANGE = 2, 0.25
"""Or if their shapes differ by this many deviations of the noise, and this share of their size."""
MIN_SPIKES = 25
NOISE_ENERGY = 22
"""Noise that happens to cross a threshold looks, on average, like a spike of less energy."""
MAX_SCATTER = 1.6
"""A cluster of this many times the usual variance, beyond what its size explains, is a mixture."""
WIDEST_S, RISE_S = 0.001, 0.0005
RIPPLE_SHARE = 0.6
SAME_ON_ALL_WIRES = 0.998


def sort_examples(examples: Examples) -> Examples:
    """The same examples with new cells, numbered from the largest.

    Clusters of noise or artefacts get negative numbers.
    """
    spikes = np.flatnonzero(examples.cells != ARTEFACT)
    cells = np.full(len(examples.cells), ARTEFACT)
    if len(spikes):
        clusters, aligned = cluster(examples.waveforms_uv[spikes], examples.whitener)
        members = [clusters == each for each in np.unique(clusters)]
        members.sort(key=lambda own: -np.abs(aligned[own].mean(axis=0)).max())
        points = core(whiten(examples.whitener, aligned))
        usual = np.median(np.concatenate([_scatters(points[own]) for own in members]))
        units = others = 0
        for own in members:
            # A file with too few spikes to part is taken at its word.
            enough = np.count_nonzero(own) >= MIN_SPIKES or own.all()
            is_neuron = stands_out(points[own], usual) and is_spike(aligned[own].mean(0), examples)
            if enough and is_neuron and units < MAX_SITE_UNITS:
                cells[spikes[own]] = units = units + 1
            else:
                others += 1
                cells[spikes[own]] = ARTEFACT - others
    each = sum(examples.spike_counts.values()) / examples.spike_rates_hz.sum()
    counts = Counter[int]()
    for cell in np.unique(cells):
        counts[int(cell)] = round(each * examples.spike_rates_hz[cells == cell].sum())
    return dataclasses.replace(examples, cells=cells, spike_counts=counts)


def cluster(waveforms: Floats, whitener: Floats) -> tuple[Integers, Floats]:
    """Each spike's cluster, and the spikes aligned within their clusters."""
    labels = np.zeros(len(waveforms), int)
    pieces = min(MAX_PIECES, len(waveforms) // SPIKES_PER_PIECE)
    white = whiten(whitener, waveforms)
    shifts = best_shifts(white, white.mean(axis=0), reach=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for _ in range(ROUNDS if pieces > 1 else 0):
            points = features(SHIFTS[shifts] @ white)
            labels = KMeans(pieces, n_init=1, random_state=0).fit_predict(points)
            labels, shifts = join(white, labels, shifts)
            labels = refine(features(SHIFTS[shifts] @ white), labels)
            labels, shifts = join(white, labels, shifts)
    return labels, SHIFTS[shifts] @ waveforms


def core(white: Floats) -> Floats:
    return white[..., CORE, :].reshape(*white.shape[:-2], -1)


def features(white: Floats) -> Floats:
    """A few large artefacts must not take the components that would tell the cells apart."""
    points = core(white).astype(float)
    size = np.linalg.norm(points, axis=1, keepdims=True)
    points *= np.minimum(1, np.percentile(size, 98) / np.maximum(size, 1e-9))
    components = min(2 + COMPONENTS_PER_WIRE * white.shape[2], len(points))
    with np.errstate(invalid="ignore"):  # identical spikes have no variance to share out
        reduced: Floats = PCA(components, svd_solver="full").fit_transform(points)
    return reduced


def refine(points: Floats, labels: Integers) -> Integers:
    """Redraw the borders with a Gaussian for each cluster, never narrower than the noise."""
    members = [points[labels == each] for each in np.unique(labels)]
    floor = 0.5
    spreads = [np.cov(own.T, bias=True) + floor * np.eye(points.shape[1]) for own in members]
    mixture = GaussianMixture(
        len(members),
        reg_covar=floor,
        max_iter=20,
        init_params="random",
        weights_init=np.array([len(own) for own in members]) / len(points),
        means_init=np.array([own.mean(axis=0) for own in members]),
        precisions_init=np.linalg.inv(spreads),
        random_state=0,
    )
    refined: Integers = mixture.fit_predict(points)
    return refined


def join(white: Floats, labels: Integers, shifts: Integers) -> tuple[Integers, Integers]:
    """Join the closest clusters first. One cell may have been caught at two alignments."""
    labels, shifts = labels.copy(), shifts.copy()
    aligned = SHIFTS[shifts] @ white
    means = {int(each): aligned[labels == each].mean(axis=0) for each in np.unique(labels)}
    distances = {pair: _distance(*map(means.__getitem__, pair)) for pair in combinations(means, 2)}
    while distances:
        pair = min(distances, key=distances.__getitem__)
        del distances[pair]
        kept, lost = sorted(pair, key=lambda each: -np.count_nonzero(labels == each))
        both = np.flatnonzero((labels == kept) | (labels == lost))
        moved = best_shifts(white[both], means[kept])
        points = core(SHIFTS[moved] @ white[both])
        first = labels[both] == kept
        if differ_in_shape(points[first], points[~first]) or parted(points, first):
            continue
        labels[both], shifts[both] = kept, moved
        means[kept] = (SHIFTS[moved] @ white[both]).mean(axis=0)
        del means[lost]
        distances = {pair: far for pair, far in distances.items() if lost not in pair}
        for other in means.keys() - {kept}:
            distances[min(kept, other), max(kept, other)] = _distance(means[kept], means[other])
    for each, mean in means.items():
        shifts[labels == each] = best_shifts(white[labels == each], mean)
    return labels, shifts


def _distance(one: Floats, other: Floats) -> float:
    return float(np.linalg.norm(core(SHIFTS @ one) - core(other), axis=1).min())


def differ_in_shape(one: Floats, other: Floats) -> bool:
    """Small cells leave no valley, but one cell cut in two has halves closer than this."""
    larger, smaller = sorted((one.mean(axis=0), other.mean(axis=0)), key=lambda mean: -mean @ mean)
    unexplained = smaller @ smaller - (smaller @ larger) ** 2 / max(larger @ larger, 1e-9)
    chance = sum(group.var(axis=0).sum() / len(group) for group in (one, other))
    return bool(unexplained - chance > APART**2 + SHAPE_CHANGE**2 * (smaller @ smaller))


def parted(points: Floats, first: "np.typing.NDArray[np.bool_]") -> bool:
    """Whether the density dips between two groups, along the line that joins their means."""
    along = np.zeros(len(points))
    for half in np.arange(len(points)) % 2 == [[0], [1]]:
        # The line comes from the other half, or noise in many dimensions would open a valley.
        if not (first & ~half).any() or not (~first & ~half).any():
            half = np.zeros_like(half)
        line = points[first & ~half].mean(axis=0) - points[~first & ~half].mean(axis=0)
        middle = (points[first].mean(axis=0) + points[~first].mean(axis=0)) / 2
        chosen = half if half.any() else ~half
        along[chosen] = (points[chosen] - middle) @ line / max(float(np.linalg.norm(line)), 1e-9)
    ends = np.median(along[first]), np.median(along[~first])
    width = max(abs(ends[0] - ends[1]) / 8, 0.4)
    steps = np.linspace(*ends, 17)
    counts = np.exp(-(((along[:, None] - steps) / width) ** 2) / 2).sum(axis=0)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    return bool(np.any((counts < VALLEY * peaks) & (peaks - counts > np.sqrt(peaks + counts))))


def _scatters(points: Floats) -> Floats:
    squares: Floats = np.sum((points - points.mean(axis=0)) ** 2, axis=1)
    return squares


def stands_out(points: Floats, usual_scatter: float) -> bool:
    """Whether a cluster is more than noise, and tight enough to be one thing."""
    energy, scatter = np.sum(points.mean(axis=0) ** 2), np.median(_scatters(points))
    return bool(
        energy - scatter / len(points) > NOISE_ENERGY
        and scatter <= MAX_SCATTER * usual_scatter + 0.05 * energy
    )


def is_spike(mean: Floats, examples: Examples) -> bool:
    """A spike is brief, starts from rest, and differs between the wires of a tetrode."""
    main = np.abs(mean[:, np.abs(mean).max(axis=0).argmax()])
    wide = np.count_nonzero(main > main.max() / 2) > WIDEST_S * examples.rate_hz
    before = main[: max(CUT_PEAK - round(RISE_S * examples.rate_hz), 1)]
    common = len(set(examples.channels)) > 2 and (
        np.sum(mean.mean(axis=1) ** 2) * mean.shape[1] > SAME_ON_ALL_WIRES * np.sum(mean**2)
    )
    return not (wide or common or before.max() > RIPPLE_SHARE * main.max())
