"""An electrode's whitened templates at every sub-sample phase, and the odds of each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikematch.collision.evidence import Flags, Times
from spikematch.units.filters import delay_matrix
from spikematch.units.unit import Floats

SAMPLES, PEAK = 44, 12
PHASES = 3
DELAYS = (np.arange(PHASES) - PHASES // 2) / PHASES
"""In samples. An atom is a shape at one of these."""
REACH = 10
"""A window holds the spikes within so many samples of its place."""
WINDOW = SAMPLES + 2 * REACH
STRIDE = 16


@dataclass(frozen=True, eq=False)
class Bank:
    templates: Floats
    """[shape, sample, component]"""
    log_odds: Floats
    """By atom, as `spreads` is: of a spike at any one sample."""
    spreads: Floats
    size: float
    """What a spike's size is expected to be."""

    @cached_property
    def atoms(self) -> Floats:
        """[shape and phase, sample, component]"""
        delayed = np.array([delay_matrix(SAMPLES, delay) @ self.templates for delay in DELAYS])
        return delayed.swapaxes(0, 1).reshape(-1, *self.templates.shape[1:]).astype(np.float32)

    @cached_property
    def energies(self) -> Floats:
        energies: Floats = np.sum(self.atoms**2, axis=(1, 2))
        return energies

    @cached_property
    def candidates(self) -> Floats:
        """Every atom at every shift in a window: [shift and atom, sample and component]."""
        return _shifted(self.atoms, 2 * REACH + 1, WINDOW)

    @cached_property
    def overlaps(self) -> Floats:
        """Of every candidate with every other."""
        return self.candidates @ self.candidates.T

    @cached_property
    def lagged_products(self) -> Floats:
        """[sample, component and lag, atom]: the terms of an atom's quadratic form."""
        padded = np.pad(self.atoms, ((0, 0), (0, SAMPLES - 1), (0, 0)))
        products = self.atoms[..., None] * sliding_window_view(padded, SAMPLES, axis=1)
        products[..., 1:] *= 2
        return np.ascontiguousarray(products.reshape(len(padded), SAMPLES, -1).transpose(1, 2, 0))

    def correlate(self, signal: Floats) -> Floats:
        """[trial, sample, shape]. A block at a time, so that a matrix product does the work."""
        trials, length, components = signal.shape
        blocks, span = -(-length // STRIDE), -(-(SAMPLES + STRIDE - 1) // STRIDE) * STRIDE
        padded = np.zeros((trials, blocks * STRIDE + span, components), np.float32)
        padded[:, PEAK : PEAK + length] = signal
        windows = sliding_window_view(padded.reshape(trials, -1), span * components, axis=1)[
            :, : blocks * STRIDE * components : STRIDE * components
        ]
        kernel = _shifted(self.templates, STRIDE, span)
        products = np.ascontiguousarray(windows).reshape(trials * blocks, -1) @ kernel.T
        by_sample: Floats = products.reshape(trials, blocks * STRIDE, -1)[:, :length]
        return by_sample

    def weigh(self, products: Floats, energies: Floats, atoms: Times) -> tuple[Floats, Floats]:
        """The log odds of a spike against none, over all its sizes, and its likeliest size."""
        pull, precision, constant = self._terms(products, energies, atoms)
        sizes = pull / precision
        nats = 0.5 * (pull * sizes.clip(0) - np.log(precision)) + constant
        return nats, sizes

    def weigh_pairs(
        self,
        products: Floats,
        energies: Floats,
        overlaps: Floats,
        firsts: Times,
        barred: Flags,
        apart: int,
    ) -> tuple[Floats, Times, Floats]:
        """For each window, the best of its `firsts` with any candidate: odds, both, and sizes."""
        shifts, atoms = np.divmod(np.arange(products.shape[1]), len(self.atoms))
        pull, precision, constant = self._terms(products, energies, atoms)
        constant = np.where(barred, np.float32(-np.inf), constant - 0.5 * np.log(precision))

        def of_firsts(values: Any) -> Any:
            return np.take_along_axis(values, firsts, axis=1)[..., None]

        alone = of_firsts(pull) / of_firsts(precision)
        share = overlaps / of_firsts(precision)
        rest = pull[:, None] - overlaps * alone
        second = rest / np.maximum(precision[:, None] - overlaps * share, 1)
        nats = 0.5 * rest * second.clip(0) + constant[:, None]
        nats += 0.5 * of_firsts(pull) * alone + of_firsts(constant)
        shapes = atoms // PHASES
        twice = (shapes[:, None] == shapes) & (np.abs(shifts[:, None] - shifts) < apart)
        nats[twice[firsts] | (alone <= share * second)] = -np.inf

        each = np.arange(len(nats))
        one, other = np.divmod(nats.reshape(len(nats), -1).argmax(axis=1), nats.shape[2])
        best = each, one, other
        sizes = alone[each, one, 0] - share[best] * second[best], second[best]
        return nats[best], np.stack([firsts[each, one], other], axis=1), np.stack(sizes, axis=1)

    def _terms(self, products: Floats, energies: Floats, atoms: Times) -> tuple[Floats, ...]:
        """A size's normal prior adds to both, as if that size had been seen."""
        prior = self.spreads**-2
        constant = self.log_odds + 0.5 * (np.log(prior) - self.size**2 * prior)
        return products + self.size * prior[atoms], energies + prior[atoms], constant[atoms]


def _shifted(waveforms: Floats, shifts: int, length: int) -> Floats:
    table = np.zeros((shifts, len(waveforms), length, waveforms.shape[2]), np.float32)
    for shift, own in enumerate(table):
        own[:, shift : shift + SAMPLES] = waveforms
    return table.reshape(shifts * len(waveforms), -1)
