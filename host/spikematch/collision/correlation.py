"""Whether the evoked spike has the shape of the spontaneous one, whatever its size."""

import numpy as np

from spikematch.collision.evidence import Evidence, Times, count_between
from spikematch.units.unit import Floats

MIN_WAVEFORMS = 4
UNDISTURBED_US = 1500


def waveform_correlation(
    evidence: Evidence, unit: str, evoked_us: Times, longest_us: int
) -> float | None:
    """The correlation of the two mean waveforms, as it would be without noise."""
    if unit not in evidence.waveforms:
        return None
    peaks_us, values = evidence.waveforms[unit]
    stimuli = count_between(evidence.all_stimuli, peaks_us - longest_us, peaks_us + UNDISTURBED_US)
    groups = values[np.isin(peaks_us, evoked_us)], values[stimuli == 0][-2000:]
    if min(map(len, groups)) < MIN_WAVEFORMS:
        return None
    evoked, spontaneous = map(_without_trend, groups)
    energies = _energy(evoked) * _energy(spontaneous)
    product = float(evoked.mean(axis=0) @ spontaneous.mean(axis=0))
    return float(np.clip(product / np.sqrt(energies), -1, 1)) if energies else 0.0


def _without_trend(waveforms: Floats) -> Floats:
    """The tail of an artefact is close to a parabola over one spike."""
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, waveforms.shape[1]), 3))[0]
    left: Floats = waveforms - basis @ (basis.T @ waveforms)
    return left.reshape(len(waveforms), -1)


def _energy(vectors: Floats) -> float:
    """Of their mean, from products of different spikes only, so that noise does not add to it."""
    crossed = np.sum(vectors.sum(axis=0) ** 2) - np.sum(vectors**2)
    return max(float(crossed) / (len(vectors) * (len(vectors) - 1)), 0)
