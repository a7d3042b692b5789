"""Electrodes that play the cells of real spike files, chosen and sized to be told apart."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikematch.errors import SpikematchError
from spikematch.neuralynx import SpikeFile
from spikematch.rig.scene import Electrode
from spikematch.rig.shapes import Floats, Shape

LAGS_US = np.arange(-250.0, 750, 10)
MIN_PEAK_SHARE = 0.6
"""An electrode with fewer wires than the file must see this much of a cell's peak."""
REPEAT_COST, ROTATION_COST = 0.3, 0.25
"""How much lower a correlation must be, to be worth a cell's second use or other wires."""


class Candidate(NamedTuple):
    cell: int | None
    rotation: int
    shape: Shape
    """Its peak is 1."""
    direction: Floats


class RecordedCells:
    def __init__(self, file: SpikeFile, wires: int) -> None:
        if not file.cells[~file.clipped].any():
            raise SpikematchError(f"{file.path} has no sorted cell; sort it, or use another file")
        if wires > file.wires:
            raise SpikematchError(
                f"{file.path} has too few wires for electrodes of {wires}; choose {file.wires}"
            )
        self._name, electrode = file.path.name, Electrode.like(file)
        self._inverted = electrode.inverted
        self._candidates = []
        for neuron in electrode.neurons:
            whole = neuron.shape(LAGS_US)
            for rotation in range(file.wires):
                order = np.roll(np.arange(file.wires), rotation)[:wires]
                seen = whole[:, order]
                if (peak_uv := np.abs(seen).max()) > MIN_PEAK_SHARE * np.abs(whole).max():
                    shape = rewired(neuron.shape, order, 1 / peak_uv)
                    direction = seen.ravel() / np.linalg.norm(seen)
                    self._candidates.append(Candidate(neuron.cell, rotation, shape, direction))
        if not self._candidates:
            raise SpikematchError(f"the cells of {file.path} are flat; use another file")

    def played_on(
        self, electrode: Electrode, rng: np.random.Generator
    ) -> tuple[Electrode, dict[str, str]]:
        """With recorded shapes for its sorted cells, at the sizes they had, and what each plays."""
        chosen: list[Candidate] = []
        neurons, origins = [], {}
        for neuron in electrode.neurons:
            if neuron.cell is None:
                neurons.append(neuron)
                continue
            shuffled = [self._candidates[i] for i in rng.permutation(len(self._candidates))]
            chosen.append(best := min(shuffled, key=lambda each: _cost(each, chosen)))
            peak_uv = np.abs(neuron.shape(LAGS_US)).max()
            neurons.append(replace(neuron, shape=rewired(best.shape, slice(None), peak_uv)))
            origins[electrode.unit_name(neuron)] = (
                f"cell {best.cell} of {self._name} at {peak_uv:.0f} µV"
                + ", on other wires" * bool(best.rotation)
            )
        return replace(electrode, neurons=tuple(neurons), inverted=self._inverted), origins


def rewired(shape: Shape, wires: NDArray[np.int64] | slice, gain: float) -> Shape:
    return lambda times_us: shape(times_us)[:, wires] * gain


def _cost(candidate: Candidate, chosen: Sequence[Candidate]) -> float:
    correlation = max((float(candidate.direction @ each.direction) for each in chosen), default=0)
    repeated = any(each.cell == candidate.cell for each in chosen)
    return correlation + REPEAT_COST * repeated + ROTATION_COST * bool(candidate.rotation)
