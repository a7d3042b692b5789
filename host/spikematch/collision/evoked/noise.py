"""Learn the background's noise between the stimuli, and make it white."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal

from spikematch.collision.evidence import Flags
from spikematch.units.unit import Floats

ORDER = 8
"""Of the prediction. So many samples after a hidden one are hidden too."""
STRETCH, MAX_STRETCHES = 64, 400
QUIET_SHARE = 0.7
"""Of the stretches are kept. The others hold the spikes."""
MIN_VARIANCE = 0.05
"""In square microvolts, for a dead wire or two wires that carry one signal."""


@dataclass(frozen=True, eq=False)
class Whitener:
    """It mixes the wires into components that are treated as independent, and filters each.

    Signals are [..., sample, wire].
    """

    mixing: Floats
    """[wire, component]"""
    filters: Floats
    """[component, lag]"""

    @classmethod
    def learn(cls, microvolts: Floats, quiet: Flags, disturbed_uv: Floats) -> "Whitener":
        """From the `quiet` [trial, sample]. The mixing gathers the disturbance in few parts."""
        trials, length, wires = microvolts.shape
        whole = length // STRETCH * STRETCH
        usable = quiet[:, :whole].reshape(trials, -1, STRETCH).all(axis=2)
        found = np.argwhere(usable)[:: max(int(usable.sum()) // MAX_STRETCHES, 1)]
        noise = microvolts[found[:, :1], STRETCH * found[:, 1:] + np.arange(STRETCH)].astype(float)
        if not len(noise):
            return cls(np.eye(wires, dtype=np.float32), np.eye(1, ORDER + 1).repeat(wires, 0) / 10)
        peaks = np.ptp(noise, axis=1).max(axis=1)
        noise = noise[peaks <= np.quantile(peaks, QUIET_SHARE)]

        steps, large = np.diff(noise, axis=1).reshape(-1, wires), disturbed_uv.reshape(-1, wires)
        spatial = steps.T @ steps / len(steps) + MIN_VARIANCE * np.eye(wires)
        mixing = linalg.eigh(large.T.astype(float) @ large, spatial)[1][:, ::-1]
        filters = [_prediction_filter(noise @ column, column @ column) for column in mixing.T]
        return cls(mixing.astype(np.float32), np.array(filters, np.float32))

    def whiten(self, microvolts: Floats) -> Floats:
        return self.filter(microvolts @ self.mixing)

    def filter(self, mixed: Floats) -> Floats:
        white = np.empty(mixed.shape, np.float32)
        for index, taps in enumerate(self.filters):
            flat = np.pad(mixed[..., index], [(0, 0)] * (mixed.ndim - 2) + [(ORDER, 0)])
            filtered = np.convolve(flat.ravel(), taps)[: flat.size].reshape(flat.shape)
            white[..., index] = filtered[..., ORDER:]
        return white

    def colour(self, white: Floats) -> Floats:
        """The inverse of `whiten`."""
        mixed = [signal.lfilter([1], taps, white[..., i]) for i, taps in enumerate(self.filters)]
        microvolts: Floats = np.stack(mixed, axis=-1) @ np.linalg.inv(self.mixing)
        return microvolts


def _prediction_filter(noise: Floats, gain: float) -> Floats:
    """By Yule and Walker's equations, whose solution always has a stable inverse."""
    tapered = noise * signal.windows.tukey(STRETCH, 0.5)
    lags = [np.sum(tapered[:, lag:] * tapered[:, : STRETCH - lag]) for lag in range(ORDER + 1)]
    covariances = np.array(lags) / tapered.size
    # A floor keeps it from amplifying a band that the amplifier's filter has emptied.
    floor = max(2e-3 * covariances[0], MIN_VARIANCE * gain)
    covariances[0] += floor
    taps = np.append(1, -linalg.solve_toeplitz(covariances[:-1], covariances[1:]))
    errors = signal.lfilter(taps, 1, noise)[:, ORDER:]
    whitening: Floats = taps / np.sqrt(np.mean(errors**2) + floor * (taps @ taps))
    return whitening
