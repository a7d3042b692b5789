"""Sweeps made from formulas, which share nothing with the simulated brain."""

import numpy as np
from scipy import signal

from spikematch.collision.evoked.analysis import Analysis
from spikematch.collision.sweeps import Sweep
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets
from spikematch.units import EarlySite, Shape, Unit, UnitSet
from spikematch.units.filters import highpass_coefficients

RATE_HZ, LONGEST_US, START_US = 32_000, 15_000, 7_000_000_000
MS = np.arange(-30 * 32, 23 * 32) / 32
"""The samples of a sweep, from its stimulus."""
HEIGHTS_UV = {"A": [160, 90, 50, 70], "B": [60, 80, 150, 40]}
WIDTHS_MS = {"A": 0.07, "B": 0.1}


def bump(ms, centre, width):
    return np.exp(-0.5 * ((ms - centre) / width) ** 2)


def spike(unit, ms, wires=4):
    width = WIDTHS_MS[unit]
    form = 0.35 * bump(ms, 4 * width, 2 * width) - bump(ms, 0, width)
    return form[:, None] * HEIGHTS_UV[unit][:wires]


def units(names="AB", wires=4, electrodes=1):
    def shape(name):
        raw = spike(name, (np.arange(56) - 24) / 32, wires)
        return Shape(signal.lfilter(*highpass_coefficients(RATE_HZ), raw, axis=0), 8)

    sites = [
        EarlySite(
            f"E{number}",
            tuple(range(4 * number, 4 * number + wires)),
            tuple(Unit(name + "2" * number, shape(name)) for name in names),
            whitener=np.eye(wires)[:, None] * np.eye(1, 16).T / 10,
        )
        for number in range(electrodes)
    ]
    return UnitSet(RATE_HZ, tuple(sites))


def after(ms):
    return np.maximum(ms - 0.3, 0)


TAILS = {
    "none": lambda ms: 0 * ms,
    "power law": lambda ms: 2500 / (1 + after(ms) / 0.2) ** 1.3,
    "ringing": lambda ms: 1500 * np.exp(-after(ms) / 0.45) * np.cos(2 * np.pi * 1.3 * after(ms)),
    "slow, with a field": lambda ms: -900 * np.exp(-after(ms) / 4) + 400 * bump(ms, 3, 0.6),
}


def artefact(rng, tail, ms=MS):
    """A new size and sub-sample time for each trial, and a gain for each wire."""
    ms = ms + rng.uniform(0, 1 / 32)
    pulse = 6000 * np.sign(ms - 0.15)
    form = np.select([ms < 0, ms < 0.3], [0, pulse], TAILS[tail](ms)) * rng.normal(1, 0.05)
    return form[:, None] * [1, 0.8, -0.6, 0.9]


def sweeps(make, trials=20, seed=0, spoil=lambda microvolts: microvolts):
    """`make(rng, trial)` gives microvolts as [sample, wire], and `spoil` may change the sum."""
    rng, made = np.random.default_rng(seed), []
    for trial in range(trials):
        microvolts = signal.lfilter([7], [1, -0.5], rng.normal(size=(len(MS), 32)), axis=0)
        added = make(rng, trial)
        microvolts[:, : added.shape[1]] += added
        at_us = START_US + trial * 1_000_000
        counts = np.rint(spoil(microvolts + 700) / RAW_MICROVOLTS)
        made.append(Sweep(at_us, True, build_packets(at_us + np.floor(MS * 1000), counts)))
    return made


def analyse(made, known=None):
    known = known or units()
    analysis = Analysis(known, known.names, LONGEST_US)
    stimuli_us = [sweep.at_us for sweep in made]
    blocks = [block for sweep in made for block in analysis.add("site", sweep, stimuli_us)]
    return (blocks + analysis.update(final=True))[-1]


def latencies_ms(block, unit):
    """Of its spikes, by trial."""
    lags_us = block.units[unit].spikes.peaks_us - block.stimuli_us[:, None]
    return [(own[np.abs(own) < 40_000] / 1000).tolist() for own in lags_us]


def blind_ms(block, unit):
    own = block.units[unit]
    return (block.bins_us[:-1][2 * own.found < own.added] / 1000).tolist()
