"""Everything in a raw stream but the spikes: offsets, LFP, hum and noise."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal

from spikematch.rig.scene import Scene

SPIKE_BAND_HZ, LFP_BAND_HZ = (600, 6000), (0, 500)
COMMON_NOISE = 0.2  # the share of the variance that comes through the shared reference
NOISE_CORNER_HZ, LFP_CORNER_HZ = 3000, 12
NOISE_TAPS = 6  # at 512 channels, a short FIR costs a fraction of a recursive filter


def deviation(
    numerator: ArrayLike, denominator: ArrayLike, band_hz: tuple[int, int], rate_hz: float
) -> float:
    """Of unit white noise after this filter, within the band."""
    _, response = signal.freqz(numerator, denominator, np.linspace(*band_hz, 4096), fs=rate_hz)
    return float(np.sqrt(np.mean(np.abs(response) ** 2) * np.ptp(band_hz) / (rate_hz / 2)))


class Noise:
    def __init__(self, rng: np.random.Generator, columns: int, uv: float, rate_hz: float) -> None:
        taps = np.exp(-2 * np.pi * NOISE_CORNER_HZ / rate_hz * np.arange(NOISE_TAPS))
        self._taps = (taps * uv / deviation(taps, 1, SPIKE_BAND_HZ, rate_hz)).astype(np.float32)
        self._rng = rng
        self._past = rng.standard_normal((NOISE_TAPS, columns), np.float32)

    def next(self, samples: int) -> NDArray[np.float32]:
        fresh = self._rng.standard_normal((samples, self._past.shape[1]), np.float32)
        white = np.vstack([self._past, fresh])
        self._past = white[-NOISE_TAPS:]
        noise = np.zeros_like(fresh)
        for age, tap in enumerate(self._taps):
            noise += np.multiply(white[NOISE_TAPS - age :][:samples], tap, out=fresh)
        return noise


class Lfp:
    def __init__(self, rng: np.random.Generator, uv: float, rate_hz: float) -> None:
        numerator, self._denominator = signal.butter(2, LFP_CORNER_HZ, fs=rate_hz)
        gain = uv / deviation(numerator, self._denominator, LFP_BAND_HZ, rate_hz)
        self._numerator, self._rng, self._state = numerator * gain, rng, np.zeros(2)

    def next(self, samples: int) -> NDArray[np.float64]:
        white = self._rng.standard_normal(samples)
        lfp, self._state = signal.lfilter(self._numerator, self._denominator, white, zi=self._state)
        return np.asarray(lfp)


class Background:
    """Each part has its own generator, so the stream does not depend on how it is cut up."""

    def __init__(
        self, scene: Scene, seed: np.random.SeedSequence, channels: int | None = None
    ) -> None:
        channels = channels or scene.channels
        fixed, own, common, lfp = map(np.random.default_rng, seed.spawn(4))
        own_uv, common_uv = scene.noise_uv * np.sqrt([1 - COMMON_NOISE, COMMON_NOISE])
        self._own = Noise(own, channels, own_uv, scene.rate_hz)
        self._common = Noise(common, 1, common_uv, scene.rate_hz)
        self._lfp = Lfp(lfp, scene.lfp_uv, scene.rate_hz)
        self._offsets_uv = fixed.uniform(-1, 1, channels).astype(np.float32) * scene.offset_uv
        self._scene = scene
        self._position = 0

    def next(self, samples: int) -> NDArray[np.float32]:
        """Microvolts, as [sample, channel]."""
        seconds = (self._position + np.arange(samples)) / self._scene.rate_hz
        self._position += samples
        hum = self._scene.hum_uv * np.sin(2 * np.pi * self._scene.hum_hz * seconds)
        shared = self._common.next(samples)[:, 0] + self._lfp.next(samples) + hum
        microvolts = self._own.next(samples)
        microvolts += shared.astype(np.float32)[:, None]
        microvolts += self._offsets_uv
        return microvolts
