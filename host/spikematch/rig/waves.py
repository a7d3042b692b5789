"""Test signals: sines, squares, noise and regular ripples, on any number of channels."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.neuralynx import build_packets
from spikematch.neuralynx.packets import RawPackets
from spikematch.rig.recording import BLOCK_SAMPLES, digitise

Values = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class Noise:
    """An offset and Gaussian noise, the same on every channel. The other waves add to it."""

    channels: int = 128
    rate_hz: float = 32_000
    offset_uv: float = 0
    noise_uv: float = 0
    seed: int = 1

    def blocks(self, block_samples: int = BLOCK_SAMPLES) -> Iterator[RawPackets]:
        """Without end. Timestamps start at 0."""
        rng = np.random.default_rng(self.seed)
        for first in itertools.count(0, block_samples):
            samples = np.arange(first, first + block_samples, dtype=float)
            wave = self._wave(samples) + self.offset_uv
            if self.noise_uv:
                wave += self.noise_uv * rng.standard_normal(wave.shape)
            counts = digitise(wave.astype(np.float32))
            everywhere = np.broadcast_to(counts, (block_samples, self.channels))
            yield build_packets(samples * 1e6 / self.rate_hz, everywhere)

    def _wave(self, samples: Values) -> Values:
        """Microvolts as [sample, channel], or in one column for all channels."""
        return np.zeros((len(samples), 1))


@dataclass(frozen=True, kw_only=True)
class Sine(Noise):
    amplitude_uv: float = 1
    frequency_hz: float = 1

    def __post_init__(self) -> None:
        if self.frequency_hz > self.rate_hz / 2:
            raise SpikematchError(
                f"{self.frequency_hz:g} Hz is over half of the sampling rate; lower the frequency"
            )

    def _phase(self, samples: Values) -> Values:
        """In cycles, from 0 to 1."""
        return np.asarray(samples[:, None] * self.frequency_hz % self.rate_hz / self.rate_hz)

    def _wave(self, samples: Values) -> Values:
        return np.asarray(self.amplitude_uv * np.sin(2 * np.pi * self._phase(samples)))


@dataclass(frozen=True, kw_only=True)
class Square(Sine):
    duty_cycle: float = 0.5

    def _wave(self, samples: Values) -> Values:
        is_high = self._phase(samples) < self.duty_cycle
        return np.asarray(np.where(is_high, self.amplitude_uv, -self.amplitude_uv))


class Rhythm(NamedTuple):
    duration_ms: float = 100
    interval_ms: float = 50


@dataclass(frozen=True, kw_only=True)
class Ripples(Sine):
    """Silence, then a cosine under a Gaussian. Each channel has its own amplitudes and noise."""

    amplitude_uv: float = 100  # the mean of a Poisson distribution
    frequency_hz: float = 200
    rhythms: Mapping[int | str, Rhythm] = field(default_factory=dict)  # "*" is any other channel

    def __post_init__(self) -> None:
        super().__post_init__()
        for channel in self.rhythms:
            if isinstance(channel, int) and channel >= self.channels:
                raise SpikematchError(
                    f"there is no channel {channel}; give one below {self.channels}"
                )

    def _wave(self, samples: Values) -> Values:
        groups, others = defaultdict(list), self.rhythms.get("*", Rhythm())
        for channel in range(self.channels):
            groups[self.rhythms.get(channel, others)].append(channel)
        wave = np.zeros((len(samples), self.channels))
        for (duration_ms, interval_ms), channels in groups.items():
            turns, within_ms = np.divmod(samples * 1000 / self.rate_hz, interval_ms + duration_ms)
            from_peak_ms = within_ms - interval_ms - duration_ms / 2
            envelope = np.exp(-0.5 * (4 * from_peak_ms / duration_ms) ** 2)
            shape = envelope * np.cos(2e-3 * np.pi * self.frequency_hz * from_peak_ms)
            shape[within_ms < interval_ms] = 0
            numbers, places = np.unique(turns.astype(int), return_inverse=True)
            amplitudes = np.array([self._amplitudes(turn)[channels] for turn in numbers])
            wave[:, channels] = shape[:, None] * amplitudes[places]
        return wave

    def _amplitudes(self, turn: int) -> NDArray[np.int64]:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[turn]))
        return rng.poisson(self.amplitude_uv, self.channels)
