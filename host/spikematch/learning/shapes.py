"""The shape of one cell's spikes, and shapes for whatever else is on its wires."""

import warnings

import numpy as np
from scipy.cluster import vq

from spikematch.learning.examples import CUT_PEAK, CUT_SAMPLES, SLACK
from spikematch.units.filters import delay_matrix, whiten
from spikematch.units.unit import Floats, Integers, Shape

CORE = slice(CUT_PEAK - 8, CUT_PEAK + 20)
DELAYS = np.arange(-12, 13) / 4
SHIFTS = np.array([delay_matrix(CUT_SAMPLES, delay) for delay in DELAYS], np.float32)
SPREADS = (0.05, 0.3)
RATES_HZ = (0.01, 1000)
UNSORTED_KINDS = 6
SPIKES_PER_COMPETITOR = 25


def best_shifts(white: Floats, mean: Floats, reach: float = 3) -> Integers:
    """For each whitened spike, which of SHIFTS lays it best on the whitened mean."""
    wanted = np.zeros_like(mean)
    wanted[CORE] = mean[CORE]
    shifted = (SHIFTS[::-1] @ wanted).reshape(len(DELAYS), -1)
    odds = white.reshape(len(white), -1) @ shifted.T - np.sum(shifted**2, axis=1) / 2
    best: Integers = np.where(np.abs(DELAYS) <= reach, odds - DELAYS**2 / 2, -np.inf).argmax(axis=1)
    return best


def align(waveforms: Floats, whitener: Floats) -> Floats:
    """Shift each spike onto the mean. A spike file aligns on the noisy peak of any wire."""
    white = whiten(whitener, waveforms)
    aligned = waveforms
    for _ in range(3):
        aligned = SHIFTS[best_shifts(white, whiten(whitener, aligned.mean(axis=0)))] @ waveforms
    return aligned


def fit_shape(aligned: Floats, rate_hz: float, whitener: Floats) -> Shape:
    white = whiten(whitener, aligned)[:, CORE].reshape(len(aligned), -1)
    distance = np.sum((white - white.mean(axis=0)) ** 2, axis=1)
    typical = distance <= 2.5 * np.median(distance) + 1e-6
    mean = white[typical].mean(axis=0)
    energy = max(float(mean @ mean), 1e-6)
    variance = np.var(white[typical] @ mean / energy) - 1 / energy
    return Shape(
        aligned[typical, SLACK:-SLACK].mean(axis=0, dtype=float).round(2),
        round(float(np.clip(rate_hz, *RATES_HZ)), 3),
        round(float(np.clip(np.sqrt(max(variance, 0)), *SPREADS)), 3),
    )


def group_unsorted(waveforms: Floats) -> Integers:
    """Part the unsorted spikes into a few kinds. Splitting one cell in two does no harm here."""
    groups = min(UNSORTED_KINDS, len(waveforms) // SPIKES_PER_COMPETITOR)
    if groups < 2:
        return np.zeros(len(waveforms), int)
    flat = waveforms.reshape(len(waveforms), -1).astype(float)
    flat -= flat.mean(axis=0)
    features = flat @ np.linalg.eigh(flat.T @ flat)[1][:, -10:]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster is simply not used
        centres, _ = vq.kmeans(features, groups, iter=3, seed=0)
    labels: Integers = vq.vq(features, centres)[0]
    return labels
