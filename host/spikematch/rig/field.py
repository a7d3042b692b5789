"""The field potential that one stimulation site evokes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikematch.rig.artefact import Adder, Groups, fade_out
from spikematch.rig.shapes import Floats
from spikematch.rig.troubles import Troubles, log_uniform

WIRE_DEPTH = 0.03
"""How far an electrode's wires lie apart, where the tissue reaches from -1 to 1."""


class Wave(NamedTuple):
    form: Callable[[Floats], Floats]
    latencies_us: Floats
    """Of the peak, by electrode."""
    width_us: float
    jitter_us: float
    spread: float
    """Of its size, from trial to trial."""
    microvolts: Floats
    """By channel."""


def synaptic_wave(widths: Floats) -> Floats:
    """It rises faster than it falls, and is 1 at 0."""
    rise = np.maximum(1 + widths / 2, 0)
    root = rise * np.exp(1 - rise)
    return np.asarray(root * root * root)


def population_spike(widths: Floats) -> Floats:
    """A trough between two shoulders."""
    squares = np.minimum(widths**2, 100)
    return np.asarray((0.5 * squares - 1) * np.exp(-squares / 2))


class Field:
    def __init__(self, troubles: Troubles, line: int, groups: Groups) -> None:
        rng = troubles.rng("depth")
        depths = rng.uniform(-1, 1, groups.max() + 1)
        wire_depths = depths[groups] + rng.normal(0, WIRE_DEPTH, len(groups))
        self._groups = groups
        self._waves: list[Wave] = []
        if "field" in troubles:
            rng = troubles.rng("field", line)
            latency_us, sign = rng.uniform(2500, 6000), rng.choice([-1, 1])
            for index in range(rng.integers(2, 4)):
                profile = np.tanh((wire_depths - rng.uniform(-0.5, 0.5)) / rng.uniform(0.2, 0.6))
                wave = Wave(
                    synaptic_wave,
                    latency_us * (1 + rng.uniform(-0.15, 0.15) * depths),
                    latency_us * rng.uniform(0.18, 0.35),
                    latency_us * rng.uniform(0.01, 0.06),
                    rng.uniform(0.1, 0.3),
                    sign * (-0.6) ** index * log_uniform(rng, 150, 700) * profile,
                )
                self._waves.append(wave)
                latency_us *= rng.uniform(1.7, 2.4)
        if "population-spike" in troubles:
            rng = troubles.rng("population-spike", line)
            # Only the electrodes near the cell layer see much of it.
            profile = np.exp(-(((wire_depths - rng.uniform(-0.7, 0.7)) / 0.5) ** 2))
            wave = Wave(
                population_spike,
                rng.uniform(2000, 7000) + rng.uniform(-300, 300) * depths,
                rng.uniform(300, 700),
                rng.uniform(20, 120),
                rng.uniform(0.1, 0.3),
                log_uniform(rng, 150, 600) * profile,
            )
            self._waves.append(wave)

    def draw(self, rng: np.random.Generator, lags_us: Floats) -> Adder:
        drawn = []
        for wave in self._waves:
            peaks_us = wave.latencies_us + rng.normal(0, wave.jitter_us)
            width_us = wave.width_us * rng.normal(1, 0.04)
            sizes = rng.normal(1, wave.spread) * rng.normal(1, wave.spread / 3, len(peaks_us))
            sizes_uv = (sizes[self._groups] * wave.microvolts).astype(np.float32)
            drawn.append((wave.form, peaks_us, width_us, sizes_uv))

        def add(microvolts: NDArray[np.float32], rows: slice) -> None:
            own_us = lags_us[rows, None]
            fading = fade_out(own_us)
            for form, peaks_us, width_us, sizes_uv in drawn:
                forms = (form((own_us - peaks_us) / width_us) * fading).astype(np.float32)
                microvolts += forms.take(self._groups, axis=1) * sizes_uv

        return add
