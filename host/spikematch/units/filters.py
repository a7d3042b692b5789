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
    if signal.dtype == np.float32 and signal.size and signal.shape[-2] % weights.shape[1] == 0:
        return _whiten_blocks(weights, signal)
    white = signal @ weights[:, 0].T
    for lag in range(1, weights.shape[1]):
        white[..., lag:, :] += signal[..., :-lag, :] @ weights[:, lag].T
    return white


def _whiten_blocks(weights: Floats, signal: Floats) -> Floats:
    """As two large products, not many small ones: of a block of samples, and of the one before."""
    outputs, taps, wires = weights.shape
    lags = np.arange(2 * taps) - np.arange(taps)[:, None]
    # A negative lag lands in the zeros too.
    padded = np.concatenate([weights, np.zeros_like(weights)], axis=1)
    matrix = padded[:, lags].transpose(1, 3, 2, 0).reshape(taps * wires, 2, taps * outputs)
    blocks = signal.reshape(-1, taps * wires)
    shape = -1, signal.shape[-2] // taps, taps * outputs
    white: Floats = (blocks @ matrix[:, 0]).reshape(shape)
    white[:, 1:] += (blocks @ matrix[:, 1]).reshape(shape)[:, :-1]
    return white.reshape(*signal.shape[:-1], outputs)


def noise_deviation_uv(whitener: Floats) -> Floats:
    """Of the noise that this whitens, for each wire."""
    response = np.fft.rfft(whitener, 1024, axis=1).transpose(1, 0, 2)
    # The pseudo-inverse is many times slower, and differs only where the response is singular.
    largest = np.linalg.norm(response, axis=(1, 2)) ** len(whitener)
    regular = np.all(np.abs(np.linalg.det(response)) > 1e-9 * largest)
    colour = np.linalg.inv(response) if regular else np.linalg.pinv(response)
    power = np.sum(np.abs(colour) ** 2, axis=2)
    deviation: Floats = np.sqrt((2 * power.sum(axis=0) - power[0] - power[-1]) / 1024)
    return deviation


def delay_matrix(samples: int, delay: float) -> Floats:
    """Multiplying a waveform by this delays it by any fraction of a sample; its ends are held."""
    distance = np.arange(samples)[:, None] - delay - np.arange(samples)
    distance -= np.clip(distance[:, -1:], 0, None) + np.clip(distance[:, :1], None, 0)
    weights: Floats = np.sinc(distance) * np.sinc(distance / 6) * (np.abs(distance) < 6)
    weights /= weights.sum(axis=1, keepdims=True)
    return weights
