"""A whole collision session with a known answer, made offline with an ideal trigger."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np

from spikematch.collision import Evidence
from spikematch.collision.evidence import NO_TIMES, Times
from spikematch.rig.brain import Cell, LiveCell
from spikematch.rig.brain_recording import BrainRecording, start_cells
from spikematch.rig.cheetah import save_raw
from spikematch.rig.preparation import Preparation
from spikematch.runs import Settings, Triggers, replay
from spikematch.runs.folder import RAW

SITE = "site"
BASELINE_US, REST_US, END_US = 25_000_000, (80_000, 120_000), 200_000
COLLISION_TRIALS, LATE_TRIALS, CONTROL_TRIALS = 14, 10, 30
LATE_US = 3300, 8000
"""How much longer than the latency a late trial's delay is."""
WAITING = 4
"""Of this many next trials, the one whose cell fires first is taken, which shortens the session."""
RUN, TRUTH, VERSION = "run", "truth.json", 1


class UnitTruth(NamedTuple):
    verdict: str
    kind: str
    latency_us: float | None
    spikes_us: Times
    """The timestamps of all its peaks."""
    evoked_us: Times
    """Of those among them that a stimulus evoked."""


@dataclass(frozen=True)
class Truth:
    units: dict[str, UnitTruth]
    stimuli_us: Times
    troubles: str

    def evidence(self) -> Evidence:
        """What a perfect detector would have given."""
        spikes_us = {name: unit.spikes_us for name, unit in self.units.items()}
        return Evidence(spikes_us, {SITE: self.stimuli_us})

    def save(self, path: Path) -> None:
        document = {"version": VERSION, **vars(self)}
        path.write_text(json.dumps(document, default=np.ndarray.tolist))

    @classmethod
    def load(cls, path: Path) -> "Truth":
        document = json.loads(path.read_text())
        units = {
            name: UnitTruth(*row[:3], *(np.array(times, np.int64) for times in row[3:]))
            for name, row in document["units"].items()
        }
        return cls(units, np.array(document["stimuli_us"], np.int64), document["troubles"])


class Session:
    """Every stimulus is at site 0, and shows on bit 0 of the digital input."""

    def __init__(
        self,
        preparation: Preparation,
        *,
        silent: bool = True,
        baseline_us: int = BASELINE_US,
        repeats: int = 1,
    ) -> None:
        """`silent` channels, with no electrode, carry nothing. `repeats` multiplies the trials."""
        self.preparation, seed = preparation, preparation.troubles.seed
        onsets_us = plan_stimuli(preparation, seed, baseline_us, repeats)
        self.recording: BrainRecording = replace(
            preparation.recording(round(onsets_us[-1]) + END_US, seed),
            stimuli=tuple((onset_us, 0) for onset_us in onsets_us),
            silent=silent,
        )

    def truth(self) -> Truth:
        preparation, recording = self.preparation, self.recording
        spikes_us, units = recording.truth(), {}
        evoked_us: dict[str, list[int]] = {unit: [] for unit in preparation.cells}
        for cell, firing in recording.firings:
            if firing.cause in ("axon", "synapse"):
                evoked_us[cell.unit].append(recording.start_us + round(firing.time_us))
        for unit, own_us in evoked_us.items():
            verdict, latency_us = preparation.truth(unit)
            kind, all_us = preparation.kinds.get(unit, verdict), spikes_us.get(unit, NO_TIMES)
            units[unit] = UnitTruth(verdict, kind, latency_us, all_us, np.array(own_us, np.int64))
        onsets_us = np.rint([onset_us for onset_us, _ in recording.stimuli]).astype(np.int64)
        return Truth(units, recording.start_us + onsets_us, str(preparation.troubles))

    def save(self, folder: Path) -> Path:
        """Learn the units and replay the session in `folder`, beside the truth.

        Returns the run's folder, which is as `run --record` would have left it.
        """
        folder.mkdir(parents=True, exist_ok=True)
        units = self.preparation.learn(folder, self.recording.silent)
        save_raw(self.recording, folder / RAW)
        replay(folder / RAW, units, Settings(triggers=Triggers(units=())), folder / RUN)
        (folder / RAW).rename(folder / RUN / RAW)
        self.truth().save(folder / TRUTH)
        return folder / RUN


def plan_stimuli(
    preparation: Preparation, seed: int, baseline_us: int, repeats: int
) -> list[float]:
    """The onsets of collision, late and control trials, in random order."""
    rng, troubles = Random(seed), preparation.troubles
    cells = [
        each.live for each in start_cells(preparation.scene, preparation.cells, troubles, seed)
    ]
    trials: list[tuple[LiveCell | None, float]] = [(None, 0)] * (CONTROL_TRIALS * repeats)
    for live in cells:
        trials += [(live, us) for _ in range(repeats) for us in _delays_us(live.cell, rng)]
    rng.shuffle(trials)
    onsets_us, now_us = [], float(baseline_us)
    while trials:
        for live in cells:
            live.advance(now_us)
        index, spike_us = _first_to_fire([live for live, _ in trials[:WAITING]], now_us)
        onset_us = spike_us + trials.pop(index)[1]
        if "pulse" not in troubles:
            rate_hz = preparation.scene.rate_hz
            onset_us = np.ceil(onset_us * rate_hz / 1e6) * 1e6 / rate_hz
        for live in cells:
            live.advance(onset_us)
            live.stimulate(onset_us, 0)
        onsets_us.append(onset_us)
        now_us = onset_us + rng.uniform(*REST_US)
    return onsets_us


def _delays_us(cell: Cell, rng: Random) -> list[float]:
    """From a spike to the stimulus, for each of the cell's trials."""
    if axon := cell.axon:
        latency_us, spread_us = axon.excitation_us + axon.conduction_us, axon.branch_us
    elif synapse := cell.synapse:
        latency_us, spread_us = synapse.latency_us, 0
    elif cell.field_us:
        latency_us, spread_us = cell.field_us, 0
    else:
        return []
    collisions = [latency_us * rng.uniform(0.85, 1) for _ in range(COLLISION_TRIALS)]
    late = [latency_us + spread_us + rng.uniform(*LATE_US) for _ in range(LATE_TRIALS)]
    return collisions + late if cell.firing_hz else []


def _first_to_fire(cells: list[LiveCell | None], now_us: float) -> tuple[int, float]:
    """Which, and when. A control trial has no cell, and waits only for its turn."""
    if cells[0] is None:
        return 0, now_us
    while True:
        live = min(filter(None, cells), key=lambda each: each.next_us)
        if firings := live.advance(live.next_us):
            return cells.index(live), firings[0].time_us
