"""Kinds of unit that a collision screen must tell apart, drawn at random."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from random import Random

from spikematch.rig.brain import Axon, Cell, Synapse


@dataclass(frozen=True)
class Subject:
    """A cell, and how well it is detected where no signal is simulated."""

    cell: Cell
    recall: float = 0.97
    evoked_recall: float = 0.97
    dead_us: float = 750


def _latency_us(rng: Random) -> float:
    return 1500 * math.exp(rng.uniform(0, math.log(20 / 1.5)))


def _cell(rng: Random) -> Cell:
    return Cell(3 * math.exp(rng.uniform(0, math.log(10))), rng.uniform(1500, 2500))


def _antidromic(rng: Random, **changes: float) -> Cell:
    axon = Axon(_latency_us(rng) - 100, rng.uniform(600, 2000), reliability=rng.uniform(0.95, 1))
    return replace(_cell(rng), axon=replace(axon, **changes))  # type: ignore[arg-type]


def _synaptic(rng: Random) -> Cell:
    synapse = Synapse(rng.uniform(4000, 20_000), rng.uniform(500, 2000), rng.uniform(0.5, 1))
    return replace(_cell(rng), synapse=synapse)


def _sharp(rng: Random, **changes: float) -> Cell:
    """A synaptic response that passes the test of fixed latency."""
    synapse = Synapse(rng.uniform(2000, 8000), rng.uniform(50, 180), rng.uniform(0.85, 1))
    return replace(_cell(rng), synapse=synapse, **changes)  # type: ignore[arg-type]


Draw = Callable[[Random], Subject]

ISOLATED: dict[str, Draw] = {
    "antidromic": lambda rng: Subject(_antidromic(rng)),
    "antidromic, bursting": lambda rng: Subject(replace(_antidromic(rng), bursts=0.3)),
    "antidromic, supernormal": lambda rng: Subject(_antidromic(rng, supernormal=0.06)),
    "antidromic, latency jumps": lambda rng: Subject(
        _antidromic(rng, branch_us=rng.uniform(700, 2000))
    ),
}
"""Antidromic units that should be found."""

HANDICAPPED: dict[str, Draw] = {
    "antidromic, near threshold": lambda rng: Subject(
        _antidromic(rng, reliability=rng.uniform(0.3, 0.7), jitter_us=rng.uniform(100, 300))
    ),
    "antidromic, initial segment only": lambda rng: Subject(
        _antidromic(rng, partial=rng.uniform(0.2, 0.9))
    ),
    "antidromic, overlapped or too large": lambda rng: Subject(
        _antidromic(rng), evoked_recall=rng.uniform(0.4, 0.9)
    ),
    "antidromic, wrong trigger unit": lambda rng: Subject(
        replace(_antidromic(rng), neighbour_hz=rng.uniform(0.5, 5))
    ),
    "antidromic, small and often missed": lambda rng: Subject(_antidromic(rng), 0.6, 0.7),
}
"""Antidromic units that may be missed."""

OTHERS: dict[str, Draw] = {
    "unconnected": lambda rng: Subject(_cell(rng)),
    "unconnected, bursting": lambda rng: Subject(replace(_cell(rng), bursts=0.5)),
    "synaptic": lambda rng: Subject(_synaptic(rng)),
    "synaptic, fixed latency": lambda rng: Subject(_sharp(rng)),
    "synaptic, long refractory period": lambda rng: Subject(
        _sharp(rng, refractory_us=rng.uniform(4000, 16_000))
    ),
    "synaptic, after-hyperpolarisation": lambda rng: Subject(
        _sharp(rng, recovery_us=rng.uniform(5000, 40_000))
    ),
    "synaptic, bursts and a pause": lambda rng: Subject(
        _sharp(rng, bursts=0.3, recovery_us=rng.uniform(10_000, 40_000))
    ),
    "synaptic, pause and a neighbour": lambda rng: Subject(
        _sharp(rng, refractory_us=rng.uniform(4000, 16_000), neighbour_hz=0.3)
    ),
    "synaptic, detector's dead time": lambda rng: Subject(
        _sharp(rng), dead_us=rng.uniform(4000, 16_000)
    ),
    "artefact or field potential": lambda rng: Subject(
        replace(_cell(rng), field_us=rng.uniform(1500, 5000)), dead_us=rng.uniform(750, 5000)
    ),
}
"""Units that must never be called antidromic."""

KINDS = ISOLATED | HANDICAPPED | OTHERS
