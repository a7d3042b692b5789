"""A simulated brain with its electrodes and troubles, and the truth about each unit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from random import Random

import numpy as np

from spikematch.collision.verdict import ANTIDROMIC, NO_RESPONSE, SYNAPTIC
from spikematch.learning import LearnOptions, learn_units
from spikematch.neuralynx import read_spikes
from spikematch.rig.brain import Axon, Cell, Synapse
from spikematch.rig.brain_recording import BrainRecording
from spikematch.rig.cheetah import save_spikes
from spikematch.rig.closed_loop import DEMO_CELLS, SimulatedAnimal
from spikematch.rig.pitfalls import ISOLATED, KINDS
from spikematch.rig.programs import RATE_HZ, Program
from spikematch.rig.recorded_cells import RecordedCells
from spikematch.rig.scene import Electrode, Scene
from spikematch.rig.troubles import Troubles
from spikematch.units import UnitSet

TRAINING_US, TRAINING_FILE = 20_000_000, "train.nrd"
DEFAULT_NEURONS = {4: 4, 2: 3, 1: 2}
"""By the electrode's wires."""
PEAKS_UV, FIRING_HZ = (250, 70), (5, 15)
OVERLAP_US = 500
MAX_DEMO_CONDUCTION_US = 25_000
SETTLED_US = 2000
"""From the end of a saturation to the first peak that is sure to show."""
AXONS = tuple(ISOLATED)
SYNAPSES = (
    *["synaptic", "synaptic, fixed latency"] * 2,
    "synaptic, long refractory period",
    "synaptic, after-hyperpolarisation",
    "synaptic, bursts and a pause",
)
UNCONNECTED = "unconnected", "unconnected, bursting"

Files = Sequence[str | Path]


@dataclass(frozen=True)
class Preparation:
    scene: Scene
    cells: Mapping[str, Cell]
    """Every sorted one."""
    troubles: Troubles
    kinds: Mapping[str, str] = field(default_factory=dict)
    """Of `pitfalls`, for the cells that were drawn from there."""
    origins: Mapping[str, str] = field(default_factory=dict)
    """What each unit plays, if that is from a spike file."""

    @classmethod
    def random(
        cls,
        troubles: Troubles,
        *,
        electrodes: int = 4,
        wires: int | None = None,
        neurons: int | None = None,
        like: Files = (),
        rate_hz: float = 32_000,
    ) -> "Preparation":
        """Of its cells, half have an axon at site 0, and a quarter are driven through a synapse.

        The seed is that of the troubles. On half of the electrodes with two axons, the evoked
        spikes overlap.
        """
        wires = wires or _wires_of(like)
        neurons = DEFAULT_NEURONS.get(wires, 1) if neurons is None else neurons
        scene = Scene.random(electrodes=electrodes, wires=wires, neurons=0, rate_hz=rate_hz)
        sized = tuple(_with_cells(each, neurons, troubles) for each in scene.electrodes)
        scene, origins = _playing(replace(scene, electrodes=sized), like, troubles)

        rng, cells, kinds = Random(troubles.seed), {}, {}
        groups = [AXONS, AXONS, SYNAPSES, UNCONNECTED]
        turn = rng.randrange(len(groups))
        for electrode in scene.electrodes:
            units = rng.sample(_units_of(electrode), neurons)
            for unit in units:
                kinds[unit] = rng.choice(groups[(turn := turn + 1) % len(groups)])
                cells[unit] = replace(
                    KINDS[kinds[unit]](rng).cell, firing_hz=rng.uniform(*FIRING_HZ)
                )
            axons = [(unit, axon) for unit in units if (axon := cells[unit].axon)]
            if len(axons) > 1 and rng.random() < 0.5:
                (_, first), (unit, second) = axons[:2]
                near_us = first.conduction_us + rng.uniform(0, OVERLAP_US)
                cells[unit] = replace(cells[unit], axon=replace(second, conduction_us=near_us))
                kinds[unit] += ", overlapping"
        return cls(scene, dict(sorted(cells.items())), troubles, kinds, origins)

    @classmethod
    def demo(
        cls,
        troubles: Troubles,
        *,
        electrodes: int = 2,
        wires: int | None = None,
        neurons: int = 3,
        like: Files = (),
        program: Program | None = None,
    ) -> "Preparation":
        """The first six cells are always the same. One in four of the others responds.

        Behind a `program`, it has that program's rate, and slower axons.
        """
        scene = Scene.random(
            troubles.seed, electrodes=electrodes, wires=wires or _wires_of(like), neurons=neurons
        )
        scene = replace(scene, rate_hz=RATE_HZ) if program else scene
        scene, origins = _playing(scene, like, troubles)
        units = [unit for electrode in scene.electrodes for unit in _units_of(electrode)]
        rng = Random(troubles.seed)
        cells = [*DEMO_CELLS.values(), *(_demo_cell(rng) for _ in units)]
        cells = [_slowed(cell, program.slower_axons_us) for cell in cells] if program else cells
        return cls(scene, dict(zip(units, cells, strict=False)), troubles, origins=origins)

    def truth(self, unit: str, line: int = 0) -> tuple[str, float | None]:
        """The right verdict, and the latency."""
        axon, synapse = self.cells[unit].axon, self.cells[unit].synapse
        if axon and axon.line == line:
            return ANTIDROMIC, axon.excitation_us + axon.conduction_us
        if synapse and synapse.line == line:
            return SYNAPTIC, synapse.latency_us
        return NO_RESPONSE, None

    def is_obscured(self, unit: str, line: int = 0) -> bool:
        """Whether a long saturation or a spike-shaped artefact may leave no way to the truth."""
        verdict, latency_us = self.truth(unit, line)
        # Any other verdict denies an axon, whose spike could be under the saturation.
        axon_us = latency_us if latency_us and verdict == ANTIDROMIC else 0
        if "saturation" in self.troubles and axon_us < self.troubles.saturation_us + SETTLED_US:
            return True
        return self.troubles.applied_to(self.cells[unit], unit).field_us is not None

    def animal(self, seed: int) -> SimulatedAnimal:
        return SimulatedAnimal(self.scene, self.cells, seed, self.troubles)

    def recording(self, duration_us: int, seed: int) -> BrainRecording:
        """With no stimulus."""
        return BrainRecording(
            self.scene, duration_us, seed, cells=self.cells, troubles=self.troubles
        )

    def learn(self, folder: Path, silent: bool = False) -> UnitSet:
        """As a lab would, from spike files and their raw recording, which stay in `folder`."""
        recording = self.recording(TRAINING_US, self.troubles.seed + 2**32)
        raw = folder / TRAINING_FILE
        files = save_spikes(replace(recording, start_us=1_000_000, silent=silent), folder, raw)
        return learn_units(files, LearnOptions(raw=raw))


def _units_of(electrode: Electrode) -> list[str]:
    return [electrode.unit_name(each) for each in electrode.neurons if each.cell is not None]


def _wires_of(like: Files) -> int:
    return min((read_spikes(path).wires for path in like), default=4)


def _with_cells(electrode: Electrode, neurons: int, troubles: Troubles) -> Electrode:
    """Each size comes from its own part of the range, so that one wire can tell them apart."""
    rng = troubles.rng("cells", electrode.name)
    places = (np.arange(neurons) + rng.uniform(0, 0.6, neurons)) / (neurons - 0.4)
    peaks_uv = np.exp(np.interp(places, [0, 1], np.log(PEAKS_UV)))
    return Electrode.random(electrode.name, electrode.channels, neurons, rng, peaks_uv)


def _playing(scene: Scene, like: Files, troubles: Troubles) -> tuple[Scene, dict[str, str]]:
    """The electrodes take the files in turn."""
    if not like:
        return scene, {}
    files = [RecordedCells(read_spikes(path), len(scene.electrodes[0].channels)) for path in like]
    played = [
        files[index % len(files)].played_on(electrode, troubles.rng("like", index))
        for index, electrode in enumerate(scene.electrodes)
    ]
    origins = {unit: origin for _, own in played for unit, origin in own.items()}
    return replace(scene, electrodes=tuple(electrode for electrode, _ in played)), origins


def _slowed(cell: Cell, by_us: int) -> Cell:
    if not cell.axon:
        return cell
    conduction_us = min(cell.axon.conduction_us + by_us, MAX_DEMO_CONDUCTION_US)
    return replace(cell, axon=replace(cell.axon, conduction_us=conduction_us))


def _demo_cell(rng: Random) -> Cell:
    cell, line, chance = Cell(rng.uniform(6, 12)), rng.randrange(2), rng.random()
    if chance < 1 / 8:
        return replace(cell, axon=Axon(2400 * 8 ** rng.random(), line=line))
    if chance < 1 / 4:
        synapse = Synapse(rng.uniform(4000, 15_000), rng.uniform(150, 1200), line=line)
        return replace(cell, synapse=synapse)
    return cell
