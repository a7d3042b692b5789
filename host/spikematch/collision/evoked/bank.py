"""An electrode's whitened templates at every sub-sample phase, and the odds of each."""

from dataclasses import dataclass
from functools import cached_property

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
SAME_SPIKE = 16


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
    def distinct(self) -> Flags:
        """Whether two candidates can be two spikes. One shape cannot come twice so soon."""
        shifts, atoms = np.divmod(np.arange(len(self.candidates)), len(self.atoms))
        apart = np.abs(shifts[:, None] - shifts) >= SAME_SPIKE
        distinct: Flags = apart | (atoms[:, None] // PHASES != atoms // PHASES)
        return distinct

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
        self, products: Floats, energies: Floats, priors: Floats, firsts: Times, overlaps: Floats
    ) -> tuple[Floats, Times, Floats]:
        """For each window, the best of its `firsts` with any candidate: odds, both, and sizes."""
        atoms, each = np.arange(products.shape[1]) % len(self.atoms), np.arange(len(firsts))
        pull, precision, constant = self._terms(products, energies, atoms)
        constant = 2 * (constant + priors) - np.log(precision)
        own = each[:, None], firsts
        alone = pull[own] / precision[own]
        # What is left for the second, once the first has taken all that it can.
        rest = pull[:, None] - overlaps * alone[..., None]
        share = overlaps / precision[own][..., None]
        second = np.subtract(precision[:, None], overlaps * share)
        second = np.divide(rest, np.maximum(second, 1, out=second), out=second)
        possible = self.distinct[firsts] & (second > 0) & (share * second < alone[..., None])
        twice = np.where(possible, rest * second + constant[:, None], -np.inf)
        others = twice.argmax(axis=2)
        nats = (twice.max(axis=2) + pull[own] * alone + constant[own]) / 2

        one = nats.argmax(axis=1)
        best = each, one, others[each, one]
        sizes = alone[each, one] - share[best] * second[best], second[best]
        return nats[each, one], np.stack([firsts[each, one], best[2]], 1), np.stack(sizes, 1)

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
