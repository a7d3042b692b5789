"""How much of each template shows through the artefact, at each sample near the stimulus."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikematch.collision.evidence import Flags, Times
from spikematch.collision.evoked.artefact import Artefact
from spikematch.collision.evoked.bank import PEAK, SAMPLES, Bank
from spikematch.units.unit import Floats

MAX_KEPT = 4


@dataclass(frozen=True, eq=False)
class View:
    """For each group of trials that are hidden alike.

    The first and last samples of `near` are far enough from the stimulus to stand for all others.
    """

    near: slice
    directions: list[Floats]
    """[group][component, sample, direction]"""
    energies: Floats
    """[group, sample, atom]"""

    def rows(self, places: Times) -> Times:
        rows: Times = (places - self.near.start).clip(0, self.energies.shape[1] - 1)
        return rows


class Views:
    """Keeps the first few, which are the common ones."""

    def __init__(self, bank: Bank, artefact: Artefact) -> None:
        self.bank, self.artefact = bank, artefact
        self._kept: dict[bytes, tuple[Floats, Floats]] = {}

    def of(self, near: slice, patterns: Flags) -> View:
        """`patterns` is [group, sample]: which samples are in view."""
        parts = [self._kept.get(seen.tobytes()) or self._work_out(seen) for seen in patterns]
        return View(near, [each[0] for each in parts], np.array([each[1] for each in parts]))

    def _work_out(self, seen: Flags) -> tuple[Floats, Floats]:
        bank, directions = self.bank, self.artefact.directions(seen)
        padded = np.pad(seen, (PEAK, SAMPLES - PEAK - 1), constant_values=True).astype(np.float32)
        energies = sliding_window_view(padded, SAMPLES) @ np.sum(bank.atoms**2, axis=2).T
        # Q Qᵀ matters only near its diagonal, as [sample, component and lag].
        padded = np.pad(directions, ((0, 0), (PEAK, 2 * SAMPLES), (0, 0)))
        ahead = sliding_window_view(padded, SAMPLES, axis=1)
        band = np.einsum("csd,csdl->scl", padded[:, : ahead.shape[1]], ahead, optimize=True)
        band = band.reshape(len(band), -1)
        for first, products in enumerate(bank.lagged_products):
            energies -= band[first : first + len(seen)] @ products
        energies[[0, -1]], directions[:, [0, -1]] = bank.energies, 0
        part = directions, energies.clip(1e-3)
        if len(self._kept) < MAX_KEPT:
            self._kept[seen.tobytes()] = part
        return part
