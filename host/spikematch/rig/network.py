"""What a bad network does to a stream."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError


@dataclass(frozen=True)
class NetworkFaults:
    """The chance of each fault, for each packet. No packet suffers two."""

    loss: float = 0
    duplicates: float = 0
    swaps: float = 0  # with the packet that follows
    seed: int = 1

    def __post_init__(self) -> None:
        chances = self.loss, self.duplicates, self.swaps
        if not (all(chance >= 0 for chance in chances) and sum(chances) <= 1):
            raise SpikematchError(
                "loss, duplicates and swaps are chances; give numbers from 0 that sum to at most 1"
            )


class Network:
    """Applies the faults, and counts them."""

    def __init__(self, faults: NetworkFaults) -> None:
        self.lost = self.duplicated = self.swapped = 0
        self._limits = np.cumsum([faults.loss, faults.duplicates, faults.swaps])
        self._rng = np.random.default_rng(faults.seed)

    def carry(self, count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """For each datagram of a block: which packet it holds, and in whose turn it goes."""
        fates = np.searchsorted(self._limits, self._rng.random(count), "right")
        lost, duplicated, swapped, unharmed = (fates == fate for fate in range(4))
        firsts = np.flatnonzero(swapped[:-1] & unharmed[1:])
        packets = np.arange(count)
        packets[firsts], packets[firsts + 1] = firsts + 1, firsts
        turns = np.repeat(np.arange(count), 1 + duplicated - lost)
        self.lost += int(lost.sum())
        self.duplicated += int(duplicated.sum())
        self.swapped += len(firsts)
        return packets[turns], turns
