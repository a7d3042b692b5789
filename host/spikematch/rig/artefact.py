"""The electrical artefact of one stimulation site, on every channel."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import signal, special

from spikematch.rig.shapes import Floats
from spikematch.rig.troubles import Troubles, log_uniform

SPAN_US, FADE_US = 70_000, 30_000
OVERSAMPLING = 8
GENTLE_UV, GENTLE_PHASE_US, GENTLE_DECAY_US, GENTLE_TAIL = 3000, 100, 400, 0.3
MAX_PULSE_US = 700

Groups = NDArray[np.int64]
"""Each channel's electrode, numbered from 0."""
Adder = Callable[[NDArray[np.float32], slice], None]
"""Adds these rows of one trial to as many of the signal. A whole trial would stall a live brain."""


class Artefact:
    """A pulse, a fast decay and a slow one, which vary and grow each in its own way."""

    def __init__(self, troubles: Troubles, line: int, groups: Groups, rate_hz: float) -> None:
        self._troubles, self._line, self._groups = troubles, line, groups
        self.samples = round(SPAN_US * rate_hz / 1e6)
        fine_hz = rate_hz * OVERSAMPLING
        self._lags_us = np.arange((self.samples + 1) * OVERSAMPLING)[:, None] * 1e6 / fine_hz

        pulse, end_us, height_uv = self._pulse()
        after_us = np.maximum(self._lags_us - end_us, 0).astype(np.float32)
        fast, slow = self._tails(after_us)
        # How the slow decay changes when its time constants do.
        stretch = -after_us * np.gradient(slow, axis=0) * fine_hz / 1e6
        decays = [(self._lags_us >= end_us) * each for each in (fast + self._ring(after_us), slow)]
        pulse_gains, decay_gains = self._gains()
        parts = [pulse * pulse_gains, *(each * decay_gains for each in (*decays, stretch))]
        size = height_uv * fade_out(self._lags_us)
        fine = np.array([self._filtered(part, fine_hz) * size for part in parts], np.float32)
        # As [part, sample, channel], for each fraction of a sample.
        self._parts = [fine[:, step::OVERSAMPLING].copy() for step in range(OVERSAMPLING + 1)]

        spreads = self._rng("variation").uniform([0.01, 0.02, 0.03, 0.01], [0.05, 0.08, 0.1, 0.05])
        self._spreads = spreads[:, None] * ("variation" in troubles)
        rng = self._rng("growth")
        self._growth_stimuli = log_uniform(rng, 80, 600)
        growth = rng.uniform([0.05, 0.1, 0.2, -0.1], [0.25, 0.5, 0.8, 0.2])[:, None]
        self._growth = growth * self._by_electrode(rng, 0.5, 1.3) * ("growth" in troubles)

    def draw(self, rng: np.random.Generator, earlier: int, phase: float) -> Adder:
        """One trial, whose first row is `phase` samples after the onset."""
        own = rng.standard_normal((len(self._spreads), self._groups.max() + 1))[:, self._groups]
        weights = self._spreads * (rng.standard_normal((len(self._spreads), 1)) + 0.3 * own)
        weights += self._growth * -np.expm1(-earlier / self._growth_stimuli)
        weights[:-1] += 1
        step, share = divmod(phase * OVERSAMPLING, 1)
        below, above = (np.asarray(weights * near, np.float32) for near in (1 - share, share))
        early, late = self._parts[int(step)], self._parts[int(step) + 1]

        def add(microvolts: NDArray[np.float32], rows: slice) -> None:
            microvolts += np.einsum("psc,pc->sc", early[:, rows], below)
            if share:
                microvolts += np.einsum("psc,pc->sc", late[:, rows], above)

        return add

    def _rng(self, trouble: str) -> np.random.Generator:
        return self._troubles.rng(trouble, self._line)

    def _by_electrode(self, rng: np.random.Generator, low: float, high: float) -> Floats:
        """For each channel. An electrode's wires are alike, but not equal."""
        shared = rng.uniform(low, high, self._groups.max() + 1)[self._groups]
        return np.asarray(shared * rng.uniform(0.9, 1.1, len(self._groups)))

    def _pulse(self) -> tuple[Floats, float, float]:
        """Its form, its length and its height."""
        phases: list[tuple[float, float]] = [(-1, GENTLE_PHASE_US), (1, GENTLE_PHASE_US)]
        height_uv: float = GENTLE_UV
        if "pulse" in self._troubles:
            rng = self._rng("pulse")
            width_us, gap_us, ratio = rng.uniform([50, 20, 2], [250, 100, 4])
            first, gap = (-1, width_us), (0, gap_us * rng.integers(2))
            kinds: list[list[tuple[float, float]]] = [
                [first],
                [first, gap, (1, width_us)],
                [first, gap, (1 / ratio, width_us * ratio)],
                [(0.5, width_us), gap, first, gap, (0.5, width_us)],
            ]
            phases = kinds[rng.integers(len(kinds))]
            height_uv = rng.uniform(1000, 15_000) * rng.choice([-1, 1])
        levels, widths_us = np.transpose(phases)
        ends_us = np.cumsum(widths_us) * min(MAX_PULSE_US / widths_us.sum(), 1)
        form = np.append(levels, 0)[np.searchsorted(ends_us, self._lags_us, "right")]
        return form, ends_us[-1], height_uv

    def _tails(self, after_us: NDArray[np.float32]) -> tuple[Floats, Floats]:
        """The fast one and the slow one, as shares of the pulse's height."""
        if "tail" not in self._troubles:
            return GENTLE_TAIL * np.exp(-after_us / GENTLE_DECAY_US), np.zeros(after_us.shape)
        rng = self._rng("tail")
        kind, power, sign = rng.integers(4), rng.random(), rng.choice([1, 1, -1])
        fast_us, slow_us = log_uniform(rng, 100, 450), log_uniform(rng, 800, 4000)
        fast_share, slow_share = rng.uniform(0.1, 0.45), log_uniform(rng, 0.025, 0.12)
        fast = np.exp(-after_us / self._by_electrode(rng, 0.7 * fast_us, 1.3 * fast_us))
        scaled = after_us / self._by_electrode(rng, 0.6 * slow_us, 1.4 * slow_us)
        if kind == 0:  # two more time constants
            slow = 0.75 * np.exp(-1.5 * scaled) + 0.25 * np.exp(-scaled / (3 + 5 * power))
        elif kind == 1:  # a stretched exponential
            slow = 1.5 * np.exp(-(scaled ** (0.4 + 0.35 * power)))
        elif kind == 2:  # a power law, as from diffusion at the metal
            slow = 1.5 * (1 + 4 * scaled) ** -(0.5 + power)
        else:  # a plateau, until the stimulator discharges its electrode
            slow = 0.6 * special.expit((2 - scaled) * (2 + 4 * power)) * np.exp(-scaled / 8)
        return fast_share * fast, sign * self._by_electrode(rng, 0.6, 1.2) * slow_share * slow

    def _ring(self, after_us: NDArray[np.float32]) -> Floats:
        if "ring" not in self._troubles:
            return np.zeros(after_us.shape)
        rng = self._rng("ring")
        hz, decay_us = log_uniform(rng, 400, 3500), log_uniform(rng, 200, 900)
        share = log_uniform(rng, 0.03, 0.15)
        turns = after_us / 1e6 * self._by_electrode(rng, 0.9 * hz, 1.1 * hz)
        return np.asarray(share * np.exp(-after_us / decay_us) * np.sin(2 * np.pi * turns))

    def _gains(self) -> tuple[Floats, Floats]:
        """Of the pulse, which follows distance, and of the decays, which follow impedance too."""
        rng, channels = self._rng("gains"), len(self._groups)
        if "gains" not in self._troubles:
            gains = rng.uniform(0.6, 1, channels)
            return gains, gains
        signs = rng.choice([1, 1, -1], self._groups.max() + 1)[self._groups]
        gains = signs * self._by_electrode(rng, 0.25, 1)
        gains *= np.where(rng.random(channels) < 0.1, rng.uniform(-1, 1.5, channels), 1)
        gains /= np.abs(gains).max()
        return gains, gains * rng.uniform(0.7, 1.3, channels)

    def _filtered(self, form: Floats, rate_hz: float) -> Floats:
        if "filter" not in self._troubles:
            return form
        rng = self._troubles.rng("filter")  # one amplifier serves every site
        kind, order, corner_hz = rng.integers(3), rng.integers(2, 6), rng.uniform(5000, 10_000)
        low_pass = [
            signal.butter(order, corner_hz, fs=rate_hz, output="sos"),
            signal.bessel(order, corner_hz, fs=rate_hz, output="sos", norm="mag"),
            signal.cheby1(order, 0.5, corner_hz, fs=rate_hz, output="sos"),
        ][kind]
        low_cut_hz = log_uniform(rng, 0.5, 300)
        high_pass = signal.butter(1, low_cut_hz, "highpass", fs=rate_hz, output="sos")
        # The small step keeps a decayed filter from the slow arithmetic of subnormal numbers.
        return np.asarray(signal.sosfilt(np.vstack([low_pass, high_pass]), form + 1e-12, axis=0))


def fade_out(lags_us: Floats) -> Floats:
    """Takes a slow signal smoothly to nothing at the end of the span."""
    return np.asarray(np.sin(np.pi / 2 * ((SPAN_US - lags_us) / FADE_US).clip(0, 1)) ** 2)
