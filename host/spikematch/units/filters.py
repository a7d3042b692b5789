"""The filters in front of the matchers, in floating point."""

import math

import numpy as np

from spikematch.units.unit import Fir, Floats

HIGHPASS_HZ = 300


def highpass_shift(rate_hz: float) -> int:
    """The live high-pass has a time constant of 2^shift samples, so it needs no multiplier."""
    return round(math.log2(rate_hz / (2 * math.pi * HIGHPASS_HZ)))


def highpass_coefficients(rate_hz: float) -> tuple[list[float], list[float]]:
    return [1, -1], [1, 2.0 ** -highpass_shift(rate_hz) - 1]


def fir_coefficients(fir: Fir, rate_hz: float) -> Floats:
    """A Hamming-windowed band-pass with Cheetah's delay. Cheetah's own taps are not published."""
    taps = fir.taps | 1
    time = np.arange(taps) - taps // 2

    def lowpass(cut_hz: float) -> Floats:
        width = min(2 * cut_hz / rate_hz, 1)
        response: Floats = np.sinc(width * time) * np.hamming(taps)
        return response / float(response.sum())

    # Both have a gain of exactly 1 at 0 Hz, so millivolts of offset cancel.
    passed = lowpass(fir.high_cut_hz or rate_hz)
    return passed - lowpass(fir.low_cut_hz) if fir.low_cut_hz else passed


def whiten(whitener: Floats, signal: Floats) -> Floats:
    """Apply a site's whitener to [..., sample, wire], with zeros before the start."""
    weights = whitener.astype(signal.dtype)
    white = signal @ weights[:, 0].T
    for lag in range(1, weights.shape[1]):
        white[..., lag:, :] += signal[..., :-lag, :] @ weights[:, lag].T
    return white


def noise_deviation_uv(whitener: Floats) -> Floats:
    """Of the noise that this whitens, for each wire."""
    colour = np.linalg.pinv(np.fft.fft(whitener, 1024, axis=1).transpose(1, 0, 2))
    deviation: Floats = np.sqrt(np.mean(np.sum(np.abs(colour) ** 2, axis=2), axis=0))
    return deviation


def delay_matrix(samples: int, delay: float) -> Floats:
    """Multiplying a waveform by this delays it by any fraction of a sample; its ends are held."""
    distance = np.arange(samples)[:, None] - delay - np.arange(samples)
    distance -= np.clip(distance[:, -1:], 0, None) + np.clip(distance[:, :1], None, 0)
    weights: Floats = np.sinc(distance) * np.sinc(distance / 6) * (np.abs(distance) < 6)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights
