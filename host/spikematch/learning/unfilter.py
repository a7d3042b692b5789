"""Examples from a spike file alone: undo Cheetah's filter as far as can be, then apply ours.

The filter removed bands of both the spikes and the noise. For the spikes, the missing part is
the most likely one for a waveform that is smooth and starts shortly before its peak. For the
noise, the spectrum is carried on flat from the edges of the band.
"""

from collections import Counter

import numpy as np
from scipy import fft, interpolate, linalg, signal

from spikematch.learning.examples import CUT, Examples, Views, recorded_seconds, spike_rates, thin
from spikematch.learning.noise import covariance_of_spectrum, fit_whitener
from spikematch.learning.shapes import group_unsorted
from spikematch.neuralynx import SpikeFile
from spikematch.units.filters import fir_coefficients, highpass_coefficients
from spikematch.units.unit import BAND_SAMPLES, MAX_FIR_TAPS, Fir, Floats, Integers

BINS = 1024
TIMES = np.arange(-96, 128)
"""The samples of the raw signal that are inferred, from the peak."""
RISE_MS, FALL_MS = 0.1, 0.35
RESTORED = 0.9
"""The share of the low cut that is undone. Undoing all of a guessed filter inflates wide spikes."""
DEFAULT_NOISE_UV = 10.0
MIN_NOISE_UV = 2.0
MIN_FOR_NOISE = 20
SLOW_NOISE_HZ = 40
SLOW_NOISE_SHARE = 0.5
"""Field potentials that pass the live high-pass, as a share of the noise's variance."""


def cheetah_fir(file: SpikeFile, rate_hz: float) -> Fir | None:
    """The FIR filters that the file went through, as one."""
    filters = file.filters
    low, high = filters.low_cut_taps or 0, filters.high_cut_taps or 0
    if not (low and filters.low_cut_hz) and not (high and filters.high_cut_hz):
        return None
    span = (max(low - 1, 0) + max(high - 1, 0)) * rate_hz / (file.rate_hz or rate_hz)
    taps = min(round(span) + 1, MAX_FIR_TAPS)
    return Fir(filters.low_cut_hz if low else None, filters.high_cut_hz if high else None, taps)


def stored_waveforms(file: SpikeFile, kept: Integers, rate_hz: float) -> tuple[Floats, Integers]:
    """The file's own waveforms at the stream's rate, and each sample's distance from the peak."""
    waveforms = file.microvolts(kept)
    times = np.arange(waveforms.shape[1]) - file.peak_index
    ratio = rate_hz / (file.rate_hz or rate_hz)
    wanted = np.arange(np.ceil(times[0] * ratio), np.floor(times[-1] * ratio) + 1).astype(int)
    wanted = wanted[(wanted >= CUT[0]) & (wanted <= CUT[-1])]
    if ratio == 1:
        return waveforms[:, wanted + file.peak_index], wanted
    return interpolate.CubicSpline(times, waveforms, axis=1)(wanted / ratio), wanted


def examples_from_file(
    file: SpikeFile,
    name: str,
    channels: tuple[int, ...],
    rate_hz: float,
    view: str | None,
    kept: Integers | None = None,
) -> Examples:
    """Of the records `kept`, or else of a bounded share of each cell's."""
    usable = np.flatnonzero(~file.clipped)
    if kept is None:
        kept = usable[thin(file.cells[usable])]
    cells = file.cells[kept]
    stored, times = stored_waveforms(file, kept, rate_hz)
    fir = cheetah_fir(file, rate_hz)
    taps = fir_coefficients(fir, rate_hz) if fir else np.ones(1)
    seen = _convolution(taps, len(taps) // 2)[times - TIMES[0]]
    centred = stored
    if not (fir and fir.low_cut_hz):
        # Without a low cut, each spike rides on an offset that says nothing about it.
        level = np.eye(len(times)) - (times < times[0] + 2) / 2
        seen, centred = level @ seen, level @ stored

    # Differences between cells are not noise, even where the file does not name the cells.
    kinds = cells if cells.any() else 1 + group_unsorted(centred)
    spectrum, mixing = _raw_noise(centred, kinds, seen, taps)
    if fir and fir.low_cut_hz:
        unfiltered = np.eye(len(TIMES))[times - TIMES[0]]
        seen = RESTORED * seen + (1 - RESTORED) * unfiltered
    noise_prior = linalg.toeplitz(fft.irfft(spectrum)[: len(TIMES)])
    prior = noise_prior + 30 * noise_prior[0, 0] * _spike_prior(rate_hz)
    observed = seen @ prior @ seen.T
    # The filter's taps are a guess, so do not trust what it all but removed.
    observed += 0.02 * noise_prior[0, 0] * np.eye(len(times))
    highpass = signal.lfilter(*highpass_coefficients(rate_hz), np.eye(len(TIMES)), axis=0)
    highpass = highpass[CUT - TIMES[0]]
    restore = highpass @ prior @ seen.T @ np.linalg.inv(observed)

    lost = (highpass - restore @ seen) @ np.linalg.cholesky(noise_prior)
    variances, axes = np.linalg.eigh(lost @ lost.T)
    white = np.random.default_rng(0).standard_normal((len(kept), len(CUT), file.wires))
    missing = (axes * np.sqrt(variances.clip(0)) @ white @ mixing.T).astype(np.float32)
    waveforms = (restore @ centred).astype(np.float32)

    views = None
    if view == "causal":
        views = _views(waveforms + missing, CUT, view, fir)
    elif view:
        views = _views(stored, times, view, fir)
    return Examples(
        name,
        channels,
        rate_hz,
        _live_whitener(spectrum, mixing, rate_hz),
        waveforms,
        cells,
        spike_rates(cells, file.cells, recorded_seconds(file.timestamps_us)),
        Counter(file.cells[usable].tolist()),
        missing,
        views,
        file.timestamps_us[kept],
    )


def _views(waveforms: Floats, times: Integers, view: str, fir: Fir | None) -> Views:
    peak = int(-times[0]) if len(times) <= BAND_SAMPLES else min(int(-times[0]), 7)
    picked = (np.arange(BAND_SAMPLES) - peak - times[0]).clip(0, len(times) - 1)
    return Views(waveforms[:, picked], view, fir or Fir(), peak)


def _convolution(taps: Floats, delay: int) -> Floats:
    index = np.subtract.outer(TIMES, TIMES) + delay
    return np.where((index >= 0) & (index < len(taps)), taps[index.clip(0, len(taps) - 1)], 0)


def _spike_prior(rate_hz: float) -> Floats:
    """The covariance of raw spikes in general: a quick rise, a slow end, and mostly smooth."""
    ms = TIMES / rate_hz * 1e3
    size = 1 / np.cosh(ms / np.where(ms < 0, RISE_MS, FALL_MS))
    apart = np.subtract.outer(ms, ms)
    smooth = np.exp(-((apart / 0.06) ** 2) / 2) + 0.3 * np.exp(-((apart / 0.25) ** 2) / 2)
    prior: Floats = np.outer(size, size) * smooth
    return prior


def _residuals(waveforms: Floats, cells: Integers) -> Floats:
    """What is left of sorted spikes without their cell's shape, at any size and small delay."""
    left = []
    for cell in np.unique(cells[cells > 0]):
        own = waveforms[cells == cell].astype(float)
        mean = own.mean(axis=0)
        basis = linalg.orth(np.stack([mean.ravel(), np.gradient(mean, axis=0).ravel()], axis=1))
        flat = (own - mean).reshape(len(own), -1)
        if len(own) > 2:
            left.append((flat - flat @ basis @ basis.T).reshape(own.shape))
    if not left:
        return waveforms[:0]
    residuals = np.concatenate(left)
    energy = np.sum(residuals**2, axis=(1, 2))
    alone: Floats = residuals[energy <= 3 * np.median(energy)]  # the rest hold a second spike
    return alone


def _raw_noise(
    waveforms: Floats, cells: Integers, seen: Floats, taps: Floats
) -> tuple[Floats, Floats]:
    """The raw noise: one spectrum for all wires, and the matrix that mixes it onto them."""
    wires = waveforms.shape[2]
    residuals = _residuals(waveforms, cells)
    flat = np.ones(BINS // 2 + 1)
    if len(residuals) < MIN_FOR_NOISE:
        return flat, DEFAULT_NOISE_UV * np.eye(wires)
    samples = residuals.reshape(-1, wires)
    spatial = samples.T @ samples / len(samples) + MIN_NOISE_UV**2 * np.eye(wires)

    def power(columns: Floats) -> Floats:
        taper = signal.windows.hann(len(seen) + 2)[1:-1, None]
        total: Floats = np.sum(np.abs(fft.rfft(columns * taper, BINS, axis=0)) ** 2, axis=1)
        return total

    measured = power(residuals.transpose(1, 0, 2).reshape(len(seen), -1))
    passed = np.flatnonzero(np.abs(fft.rfft(taps, BINS)) > 0.8)
    if not len(passed) or measured.max() < 1e-6:
        spectrum = flat
    else:
        inside = np.clip(np.arange(len(flat)), max(passed[0], BINS // 32), max(passed[-1], 1))
        spectrum = (measured / power(seen))[inside]
        spectrum = np.maximum(spectrum, 0.03 * spectrum.max())
    shown = np.trace(seen @ linalg.toeplitz(fft.irfft(spectrum)[: len(TIMES)]) @ seen.T)
    return spectrum * len(seen) / shown, np.linalg.cholesky(spatial)


def _live_whitener(spectrum: Floats, mixing: Floats, rate_hz: float) -> Floats:
    hz = fft.rfftfreq(BINS, 1 / rate_hz)
    gain = np.abs(signal.freqz(*highpass_coefficients(rate_hz), hz, fs=rate_hz)[1]) ** 2
    spatial = mixing @ mixing.T
    slow = 1 / (1 + (hz / SLOW_NOISE_HZ) ** 4)
    slow *= SLOW_NOISE_SHARE * spectrum.mean() / slow.mean()
    shared = np.trace(spatial) / len(spatial) * (0.9 + 0.1 * np.eye(len(spatial)))
    spectra = (spectrum * gain)[:, None, None] * spatial + slow[:, None, None] * shared
    return fit_whitener(covariance_of_spectrum(spectra))
