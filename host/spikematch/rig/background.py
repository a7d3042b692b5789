"""Everything in a raw stream but the spikes: offsets, LFP, hum and noise."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from spikematch.rig.scene import Scene

SPIKE_BAND_HZ = 600, 6000
COMMON_NOISE = 0.2  # the share of the variance that comes through the shared reference
NOISE_CORNER_HZ, LFP_CORNER_HZ = 3000, 12


class ColouredNoise:
    """White noise through a low-pass, scaled to a given deviation within a band."""

    def __init__(
        self,
        rng: np.random.Generator,
        columns: int,
        low_pass: tuple[NDArray[np.float64], NDArray[np.float64]],
        deviation: float,
        band_hz: tuple[float, float],
        rate_hz: float,
    ) -> None:
        numerator, self._denominator = low_pass
        _, response = signal.freqz(*low_pass, np.linspace(*band_hz, 4096), fs=rate_hz)
        power = np.mean(np.abs(response) ** 2) * (band_hz[1] - band_hz[0]) / (rate_hz / 2)
        self._numerator = numerator * deviation / np.sqrt(power)
        self._rng = rng
        self._state = np.zeros((len(numerator) - 1, columns))

    def next(self, samples: int) -> NDArray[np.float64]:
        white = self._rng.standard_normal((samples, self._state.shape[1]), np.float32)
        noise: NDArray[np.float64]
        noise, self._state = signal.lfilter(
            self._numerator, self._denominator, white, axis=0, zi=self._state
        )
        return noise


class Background:
    """Each part has its own generator, so the stream does not depend on how it is cut up."""

    def __init__(self, scene: Scene, seed: np.random.SeedSequence) -> None:
        fixed, own, common, lfp = map(np.random.default_rng, seed.spawn(4))
        rate_hz = scene.rate_hz
        low_pass = signal.butter(1, NOISE_CORNER_HZ, fs=rate_hz)
        own_uv, common_uv = scene.noise_uv * np.sqrt([1 - COMMON_NOISE, COMMON_NOISE])
        self._own = ColouredNoise(own, scene.channels, low_pass, own_uv, SPIKE_BAND_HZ, rate_hz)
        self._common = ColouredNoise(common, 1, low_pass, common_uv, SPIKE_BAND_HZ, rate_hz)
        slow = signal.butter(2, LFP_CORNER_HZ, fs=rate_hz)
        self._lfp = ColouredNoise(lfp, 1, slow, scene.lfp_uv, (0, 500), rate_hz)
        self._offsets_uv = fixed.uniform(-scene.offset_uv, scene.offset_uv, scene.channels)
        self._scene = scene
        self._position = 0

    def next(self, samples: int) -> NDArray[np.float64]:
        """Microvolts, as [sample, channel]."""
        seconds = (self._position + np.arange(samples)[:, None]) / self._scene.rate_hz
        self._position += samples
        hum = self._scene.hum_uv * np.sin(2 * np.pi * self._scene.hum_hz * seconds)
        microvolts = self._own.next(samples)
        microvolts += self._common.next(samples) + self._lfp.next(samples) + hum
        microvolts += self._offsets_uv
        return microvolts
