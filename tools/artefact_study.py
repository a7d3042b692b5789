#!/usr/bin/env python3
"""What the trigger sees on an artefact's tail: the tables of docs/performance.md, "Artefacts".

    artefact_study.py [SORTED.ntt]

With a sorted tetrode file, the large spikes are the mean waveforms of its first six cells.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np
from scipy import signal

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from engine.artefacts import ARTEFACTS, BROAD, hidden_us, peaks, random_artefacts, site_with, trials
from spikematch.neuralynx import read_spikes
from spikematch.units.filters import highpass_coefficients
from spikematch.units.unit import SHAPE_PEAK, SHAPE_SAMPLES, Floats

VERSIONS = 1, 2
TAUS_MS = 0.2, 0.5, 1, 2, 5


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def recall(found: Floats, after: int, count: int) -> float:
    return float(np.sum(np.abs(found - after) <= 2) / count)


def recorded_shapes(path: Path, foot: int = 8) -> list[Floats]:
    """As the live high-pass leaves them, with a peak of 1. Each starts on a ramp of `foot`."""
    spikes, shapes = read_spikes(path), []
    for cell in np.unique(spikes.cells[spikes.cells > 0])[:6]:
        mean = -spikes.samples[spikes.cells == cell].mean(axis=0)
        ramped = np.pad(mean, ((foot, 16), (0, 0)), "linear_ramp")
        before = SHAPE_PEAK - foot - spikes.peak_index
        padded = np.pad(ramped, ((before, 0), (0, 0)))[:SHAPE_SAMPLES]
        shape = signal.lfilter(*highpass_coefficients(32000), padded, axis=0)
        shapes.append(shape / np.abs(shape).max())
    return shapes


def forms(count: int = 300) -> None:
    row("Form", *TAUS_MS, "Matches with no spike")
    for name, form in ARTEFACTS.items():
        found = [peaks(trials(form(tau), 48, count=count)) for tau in TAUS_MS]
        false = sum(len(peaks(trials(form(tau), count=count))) for tau in TAUS_MS)
        row(name, *(f"{recall(each, 48, count):.2f}" for each in found), false)


def large_spikes(shapes: list[Floats], count: int = 20) -> None:
    row("Spike, µV", *(f"{what}, {v}" for what in ("Recall", "Hidden, µs") for v in VERSIONS))
    tails = ARTEFACTS["step"](0.5), ARTEFACTS["plateau"](2), ARTEFACTS["biphasic"](1)
    for size_uv in 150, 300, 600:
        figures = []
        for shape, tail, after in product(shapes, tails, (56, 128)):
            site = site_with(shape * size_uv)
            counts = trials(tail, after, shape * size_uv, count)
            alone = trials(tail, count=count)
            figures.append(
                [recall(peaks(counts, site, v), after, count) for v in VERSIONS]
                + [hidden_us(counts, site, v) - hidden_us(alone, site, v) for v in VERSIONS]
            )
        recalls, longer_us = np.mean(figures, axis=0).reshape(2, -1)
        row(size_uv, *recalls.round(2), *longer_us.round().astype(int))


def false_matches(shapes: list[Floats], count: int = 3000) -> None:
    row("Two decays, and", *(f"False matches, {v}" for v in VERSIONS))
    site = site_with(300 * shapes[0], 70 * np.roll(BROAD, 1, 1), 60 * np.roll(shapes[-1], 2, 1))
    for name, troubles in {"": (0, 0), "ringing": (1, 0), "field": (0, 1), "both": (1, 1)}.items():
        counts = trials(random_artefacts(count, *troubles), count=count)
        row(name, *(len(peaks(counts, site, v)) for v in VERSIONS))


if __name__ == "__main__":
    large = recorded_shapes(Path(sys.argv[1])) if sys.argv[1:] else [BROAD]
    forms()
    large_spikes(large)
    if sys.argv[1:]:
        print("With a long slow foot:")
        large_spikes(recorded_shapes(Path(sys.argv[1]), foot=17))
    false_matches(large)
