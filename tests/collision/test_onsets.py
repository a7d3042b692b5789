"""Stimuli that are known only by their artefacts."""

import numpy as np
import pytest
from scipy import signal

from spikematch.collision.onsets import OnsetFinder

RATE_HZ, SAMPLES = 32_000, 96_000
MS = np.arange(960) / 32
ONSETS = 3000 + 4001 * np.arange(20)


def biphasic(phase_ms, tail=0.3):
    after = tail * np.exp(-(MS - 2 * phase_ms) / 0.4)
    return np.select([phase_ms > MS, 2 * phase_ms > MS], [-1, 1], after)


FORMS = {
    "biphasic": 5000 * biphasic(0.1),
    "long phases": 5000 * biphasic(0.5, tail=0),
    "light for 5 ms": 2000 * (MS < 5),
    "ringing": 8000 * np.exp(-MS / 1.5) * np.cos(2 * np.pi * 1.2 * MS),
    "saturation": 131_000 * np.select([MS < 0.1, MS < 4], [-1, 1], 0.02 * np.exp(4 - MS)),
    "filtered": signal.lfilter(*signal.butter(2, 6000, fs=RATE_HZ), 6000 * biphasic(0.2)),
}


def find(form, wires, onsets=ONSETS, sizes=(1,), spike_uv=500, block=5000):
    rng = np.random.default_rng(0)
    microvolts = rng.normal(0, 10, (SAMPLES, wires)) + rng.uniform(-3000, 3000, wires)
    spike = -spike_uv * np.exp(-(((np.arange(32) - 10) / 2.5) ** 2))
    for at in [*rng.choice(SAMPLES - 32, 80), *(ONSETS - 40)]:
        microvolts[at : at + 32, :4] += spike[:, None] * rng.normal(1, 0.08)
    gains = rng.uniform(0.6, 1, wires) * rng.choice([-1, 1], wires)
    for number, at in enumerate(onsets):
        microvolts[at : at + len(form)] += form[:, None] * gains * sizes[number % len(sizes)]
    counts = np.rint(microvolts * 64).astype(np.int32)
    times_us = np.arange(SAMPLES) * 1_000_000 // RATE_HZ
    finder = OnsetFinder(list(range(wires)), RATE_HZ)
    for first in range(0, SAMPLES, block):
        finder.take(times_us[first : first + block], counts[first : first + block])
    return np.searchsorted(times_us, finder.onsets_us())


@pytest.mark.parametrize("wires", [1, 4, 32])
@pytest.mark.parametrize("form", FORMS)
def test_each_stimulus_is_found_once_at_its_start(form, wires):
    assert find(FORMS[form], wires) == pytest.approx(ONSETS, abs=1)


@pytest.mark.parametrize("wires", [1, 32])
@pytest.mark.parametrize("apart", [32, 64, 320])
def test_both_pulses_of_a_pair_are_found(apart, wires):
    onsets = np.sort([*ONSETS, *(ONSETS[::2] + apart)])
    assert find(FORMS["biphasic"], wires, onsets).tolist() == onsets.tolist()


@pytest.mark.parametrize("wires", [1, 32])
def test_stimuli_of_several_strengths_are_all_found(wires):
    assert find(FORMS["biphasic"], wires, sizes=(0.4, 1, 5)).tolist() == ONSETS.tolist()


def test_a_small_artefact_is_told_from_spikes_by_being_on_every_wire():
    assert find(FORMS["biphasic"] / 16, 32).tolist() == ONSETS.tolist()


@pytest.mark.parametrize("wires", [1, 4, 32])
def test_spikes_are_not_taken_for_stimuli(wires):
    assert not len(find(FORMS["biphasic"], wires, onsets=()))


def test_an_artefact_on_the_edge_of_a_block_is_found():
    assert find(FORMS["biphasic"], 4, block=1000).tolist() == ONSETS.tolist()
