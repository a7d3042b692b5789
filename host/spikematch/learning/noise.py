"""A site's noise, as the filter that whitens it."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from spikematch.units.unit import WHITENER_TAPS, Floats, Integers

FLOOR_UV = 0.1
"""White noise that is always assumed, since a silent band would make any error look decisive."""
CACHED_ROWS = 1024


def lagged_products(signal: Floats, at: Integers) -> Floats:
    """Sums of products of all wires over the last samples, newest first, at these samples."""
    wires = signal.shape[1]
    newest_first = np.ascontiguousarray(signal[::-1], float).ravel()
    windows = sliding_window_view(newest_first, WHITENER_TAPS * wires)[::wires]
    products: Floats = np.zeros((WHITENER_TAPS * wires,) * 2)
    for start in range(0, len(at), CACHED_ROWS):
        lagged = windows[len(signal) - 1 - at[start : start + CACHED_ROWS]]
        products += lagged.T @ lagged
    return products


def fit_whitener(covariance: Floats) -> Floats:
    """Predict each sample from those before it, and scale what is left to unit variance."""
    wires = len(covariance) // WHITENER_TAPS
    covariance = covariance + FLOOR_UV**2 * np.eye(len(covariance))
    predictor = np.linalg.solve(covariance[wires:, wires:], covariance[wires:, :wires]).T
    unpredicted = covariance[:wires, :wires] - predictor @ covariance[wires:, :wires]
    variances, axes = np.linalg.eigh(unpredicted)
    weights = axes / np.sqrt(variances) @ axes.T @ np.hstack([np.eye(wires), -predictor])
    whitener: Floats = weights.reshape(wires, WHITENER_TAPS, wires).round(6)
    return whitener


def covariance_of_spectrum(spectrum: Floats) -> Floats:
    """From real cross-spectra [frequency, wire, wire], between 0 Hz and half the rate."""
    lags = np.abs(np.subtract.outer(np.arange(WHITENER_TAPS), np.arange(WHITENER_TAPS)))
    blocks: Floats = fft.irfft(spectrum, axis=0)[lags].transpose(0, 2, 1, 3)
    return blocks.reshape(WHITENER_TAPS * spectrum.shape[1], -1)


@lru_cache(8)
def _colour(whitener: bytes, wires: int, period: int) -> NDArray[np.complex64]:
    """The whitener's inverse at each frequency. A cross-validation needs it for every fold."""
    response = fft.rfft(np.frombuffer(whitener).reshape(wires, -1, wires), period, axis=1)
    colour: NDArray[np.complex64] = np.linalg.inv(response.transpose(1, 0, 2)).astype(np.complex64)
    return colour


def draw_noise(whitener: Floats, samples: int, rng: np.random.Generator) -> Floats:
    """Noise [sample, wire] that this whitener would whiten. Its end runs into its start."""
    period = min(samples, 8192)
    colour = _colour(whitener.astype(float).tobytes(), len(whitener), period)
    white = rng.standard_normal((-(-samples // period), period, len(whitener)), np.float32)
    # Every period ends on the same samples as the first, so that the joins are smooth.
    white[:, -512:] = white[0, -512:]
    plain = fft.rfft(white, axis=1)
    spectrum = np.zeros_like(plain)
    for wire in range(len(whitener)):
        spectrum += colour[:, :, wire] * plain[:, :, wire, None]
    noise: Floats = fft.irfft(spectrum, period, axis=1).reshape(-1, len(whitener))[:samples]
    return noise
