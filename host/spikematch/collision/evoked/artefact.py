"""What a stimulus adds to the whitened signal, besides spikes: its artefact and field potential.

No mean sweep is ever subtracted, since it would hold a spike that comes in every trial. Each trial
is instead a sum of decays, damped oscillations and smooth bumps, with weights of its own. What is
learned from all trials is only how large each weight tends to be (sparse Bayesian learning).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from spikematch.collision.evidence import Flags
from spikematch.collision.evoked.hidden import stretches
from spikematch.units.filters import highpass_coefficients
from spikematch.units.unit import Floats

NEAR_US = 20_000
"""Later than this, a field is slow enough to count as noise."""
DECAYS_MS = 0.06, 0.12, 0.2, 0.32, 0.5, 0.8, 1.4, 2.5, 5, 12
RINGING_HZ = np.geomspace(400, 5000, 12)
RINGING_MS = 0.25, 0.6, 1.5
BUMPS_MS = (1.6, 21), (0.7, 21), (0.32, 14)
"""Each kind's deviation, and how far from the stimulus it reaches."""
SHARP_BUMPS_MS = ((0.15, 8),)
"""These could pass for part of a spike, so they come in once the spikes have been taken out."""
BUMP_SPACING = 1.5
FIRST_SAMPLES = 8
"""After a hidden stretch, each of these is a form by itself, for what is left of the pulse."""
PENALTY = 0.15
"""Shrinks the forms that the data hardly need, or many together could mimic a spike."""
ANY_LEVEL = 1000
STEPS, MIN_VARIANCE = 10, 0.3


@dataclass(frozen=True, eq=False)
class Artefact:
    factors: list[Floats]
    """For each component, [sample, factor]: its covariance is this times its transpose."""
    highpass_decay: float = 0
    """For each sample. After a hidden stretch, the high-pass decays from any level at all."""

    @classmethod
    def learn(cls, white: Floats, seen: Flags, forms: list[Floats], rate_hz: float) -> "Artefact":
        """`white` is [trial, sample, component], and each component's forms [sample, form]."""
        return cls(
            [
                _weigh(own * seen[:, None], white[..., index].T.astype(float))
                for index, own in enumerate(forms)
            ],
            -highpass_coefficients(rate_hz)[1][1],
        )

    def directions(self, seen: Flags) -> Floats:
        """Q as [component, sample, direction]: a signal less Q Qᵀ times itself is free of it."""
        ends = np.array([end for _, end in stretches(~seen)] if self.highpass_decay else [], int)
        since = np.arange(len(seen))[:, None] - ends
        decays = ANY_LEVEL * self.highpass_decay ** since.clip(0) * (since >= 0)
        found = []
        for factors in (np.hstack([each, decays]) * seen[:, None] for each in self.factors):
            variances, axes = np.linalg.eigh(factors.T @ factors)
            large = variances > MIN_VARIANCE
            found.append(factors @ axes[:, large] / np.sqrt(1 + variances[large]))
        widest = max(1, *(each.shape[1] for each in found))
        directions = np.zeros((len(found), len(seen), widest), np.float32)
        for own, each in zip(directions, found, strict=True):
            own[:, : each.shape[1]] = np.where(np.abs(each) > 1e-9, each, 0)
        return directions


@lru_cache(8)
def usual_forms(
    length: int, rate_hz: float, zero: int, starts: tuple[int, ...], *, sharp: bool
) -> Floats:
    """[sample, form]. Decays begin at each of `starts`, where a hidden stretch has ended."""
    lags_ms = (np.arange(length) - zero) * 1e3 / rate_hz
    forms = []
    for start in starts:
        after, since_ms = np.arange(length) >= start, (lags_ms - lags_ms[start]).clip(0)
        forms += [after * np.exp(-since_ms / decay_ms) for decay_ms in DECAYS_MS]
        forms += [np.arange(length) == start + step for step in range(FIRST_SAMPLES)]
        turns = 2e-3 * np.pi * RINGING_HZ[:, None] * since_ms
        for decay_ms in RINGING_MS if start == starts[0] else ():
            forms += [
                *np.vstack([np.cos(turns), np.sin(turns)]) * np.exp(-since_ms / decay_ms) * after
            ]
    for width_ms, reach_ms in BUMPS_MS + SHARP_BUMPS_MS * sharp:
        centres_ms = np.arange(0, reach_ms, BUMP_SPACING * width_ms)[:, None]
        forms += [*np.exp(-0.5 * ((lags_ms - centres_ms) / width_ms) ** 2) * (lags_ms >= 0)]
    table = np.array(forms).T
    return np.where(np.abs(table) > 1e-12, table, 0)  # arithmetic on denormal numbers is slow


def _weigh(forms: Floats, trials: Floats) -> Floats:
    """Each form times its deviation, by MacKay's updates. `trials` is [sample, trial]."""
    norms = np.linalg.norm(forms, axis=0)
    forms = forms[:, norms > 1e-3] / norms[norms > 1e-3]
    overlaps, projections = forms.T @ forms, forms.T @ trials
    variances = np.mean(projections**2, axis=1)
    kept = np.flatnonzero(variances > 1 + MIN_VARIANCE)
    variances = variances[kept]
    for _ in range(STEPS):
        if not len(kept):
            break
        deviations = np.sqrt(variances)
        precision = overlaps[np.ix_(kept, kept)] * np.outer(deviations, deviations)
        precision[np.diag_indices(len(kept))] += 1 + 1e-13 * variances
        covariance = _inverse(precision)
        weights = covariance @ (projections[kept] * deviations[:, None])
        needed = np.maximum(1 - covariance.diagonal(), 1e-9) + PENALTY
        variances = variances * np.mean(weights**2, axis=1) / needed
        kept, variances = kept[variances > MIN_VARIANCE], variances[variances > MIN_VARIANCE]
    factors: Floats = forms[:, kept] * np.sqrt(variances)
    return factors


def _inverse(positive: Floats) -> Floats:
    lower = linalg.lapack.dpotri(linalg.cholesky(positive, True, check_finite=False), lower=1)[0]
    inverse: Floats = lower + np.tril(lower, -1).T
    return inverse
