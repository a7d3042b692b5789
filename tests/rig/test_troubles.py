"""Each trouble must show in the packets, in the way that its name says."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from spikematch import SpikematchError
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts
from spikematch.neuralynx.packets import packet_ttl
from spikematch.rig import Electrode, Scene
from spikematch.rig.brain import Axon, Cell, LiveCell
from spikematch.rig.brain_recording import BrainRecording
from spikematch.rig.closed_loop import STEP, SimulatedAnimal
from spikematch.rig.preparation import Preparation
from spikematch.rig.troubles import NAMES, Troubles

MS = 32
PERIOD = 80 * MS
ELECTRODES = tuple(Electrode(f"TT{n + 1}", tuple(range(4 * n, 4 * n + 4)), ()) for n in range(8))
STILL = Scene(ELECTRODES, noise_uv=0, lfp_uv=0, hum_uv=0, offset_uv=0)


def sweeps(trouble, count=12, seed=1, scene=STILL, line=0):
    """Microvolts as [trial, sample, channel]."""
    stimuli = tuple((80_000.0 * n, line) for n in range(count))
    troubles = Troubles.parse(trouble, seed)
    recording = BrainRecording(scene, 80_000 * count, troubles=troubles, stimuli=stimuli)
    counts = packet_counts(np.concatenate(list(recording.blocks())))
    return counts.reshape(count, PERIOD, -1) * RAW_MICROVOLTS


def live_sweep(animal):
    animal.stimulate(0)
    return np.concatenate([animal.step() for _ in range(PERIOD // STEP)])


def test_the_gentle_artefact_is_a_biphasic_pulse_with_one_decay():
    lags_us = np.arange(PERIOD) * 1000 / MS
    tail = 0.3 * np.exp((200 - lags_us) / 400)
    form = 3000 * np.select([lags_us < 100, lags_us < 200], [-1, 1], tail)
    got = sweeps("none", 2)
    gains = got[0, 0] / form[0]
    assert 0.6 <= gains.min() < gains.max() <= 1
    assert np.abs(got - np.outer(form, gains)).max() < 0.05


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"burst", "larger", "lookalike"}))
def test_each_trouble_alone_changes_the_signal(name):
    assert np.abs(sweeps(name) - sweeps("none")).max() > 10


def test_a_seed_and_a_site_fix_the_forms():
    first = sweeps("all", 2)
    assert np.array_equal(first, sweeps("all", 2))
    for other in sweeps("all", 2, seed=2), sweeps("all", 2, line=1):
        assert np.abs(first - other)[:, 2 * MS :].max() > 100


def test_the_live_brain_plays_the_same_forms_as_a_recording():
    trouble = "filter,tail,ring,gains,variation,growth,clipping,field,population-spike,volley"
    animal = SimulatedAnimal(STILL, {}, troubles=Troubles.parse(trouble))
    packets = np.array([live_sweep(animal) for _ in range(3)])
    assert np.abs(packet_counts(packets) * RAW_MICROVOLTS - sweeps(trouble, 3)).max() < 0.05
    assert (packet_ttl(packets) == (np.arange(PERIOD) < MS // 2)).all()


def test_a_live_pulse_falls_between_samples():
    animal = SimulatedAnimal(STILL, {}, troubles=Troubles.parse("pulse,filter"))
    assert len({packet_counts(live_sweep(animal))[3, 0] for _ in range(5)}) == 5


def test_pulses_have_one_to_three_phases_and_1_to_15_mv():
    phases = set()
    for seed in range(12):
        wire = sweeps("pulse", 1, seed)[0, :, 0]
        assert 600 <= np.abs(wire).max() <= 15_000
        levels = wire[:-1][(np.diff(wire) == 0) & (np.abs(wire[:-1]) > 100)]
        phases.add(1 + np.count_nonzero(np.diff(np.sign(levels))))
    assert phases == {1, 2, 3}


def test_gains_and_fields_change_sign_between_electrodes():
    assert set(np.sign(sweeps("gains", 1)[0, 0, ::4])) == {-1, 1}
    field = (sweeps("field") - sweeps("none"))[:, :, ::4]
    assert np.corrcoef(field.mean(axis=0).T).min() < -0.5
    assert np.abs(field[:, :, 0]).argmax(axis=1).std() > 0.5


def test_the_artefact_grows_over_a_session():
    heights = np.abs(sweeps("growth", 100)[:, 10, 0])
    assert (np.diff(heights) > 0).all()
    assert heights[-1] > 1.02 * heights[0]


@pytest.mark.parametrize("seed", range(4))
def test_clipping_is_over_in_about_a_millisecond(seed):
    difference = np.abs(sweeps("clipping", 1, seed) - sweeps("none", 1, seed))[0]
    assert difference[: MS // 8].max() > 2000
    assert difference[round(1.25 * MS) :].max() < 5


@pytest.mark.parametrize(("trouble", "ms"), [("saturation", 4), ("saturation=7ms", 7)])
def test_a_saturated_amplifier_passes_nothing(trouble, ms):
    got = sweeps(f"all,{trouble}", 2, scene=Scene.random())
    assert not np.ptp(got[:, : ms * MS], axis=1).any()
    assert np.ptp(got[:, (ms + 3) * MS :], axis=1).min() > 30


def test_a_volley_is_small_and_locked_to_the_stimulus():
    volley = sweeps("volley", 30) - sweeps("none", 30)
    assert 20 < np.abs(volley.mean(axis=0)).max() < 120
    assert not volley[:, 20 * MS :].any()


def test_hash_is_spikes_that_ignore_the_stimulus():
    late = sweeps("hash", 60)[:, 20 * MS :, 0]
    assert len(signal.find_peaks(-late.ravel(), 8)[0]) > 60
    assert np.abs(late.mean(axis=0)).max() < 5


def test_later_spikes_of_a_burst_are_smaller():
    firings = LiveCell(Troubles.parse("burst").applied_to(Cell(2), "a"), 1).advance(60e6)
    gains = np.array([each.gain for each in firings[1:]])
    intervals_us = np.diff([each.time_us for each in firings])
    assert 0.5 < gains[intervals_us < 6000].min() <= gains[intervals_us < 6000].max() < 0.95
    assert gains[intervals_us > 100_000].min() > 0.999


def test_what_a_stimulus_evokes_from_a_troubled_cell():
    def evoked(trouble, cell):
        live = LiveCell(Troubles.parse(trouble).applied_to(cell, "a"), 1)
        live.stimulate(0, 0)
        return [(each.cause, each.gain) for each in live.advance(30_000)]

    silent = Cell(0)
    [(cause, gain)] = evoked("larger,lookalike", replace(silent, axon=Axon(3000)))
    assert cause == "axon"
    assert 1.05 < gain < 1.4
    assert gain != 1.15
    assert evoked("all", silent) == []
    assert evoked("lookalike", silent) == [("field", 1)]


@pytest.mark.parametrize("text", ["none", "all", "tail,hash", "all,saturation=6ms,lookalike"])
def test_troubles_are_written_as_they_are_read(text):
    assert str(Troubles.parse(text)) == text


@pytest.mark.parametrize(
    ("text", "message"),
    [("tails", "'tail'"), ("", "no trouble"), ("tail=3", "alone"), ("saturation=1s", "20ms")],
)
def test_a_mistaken_trouble_is_explained(text, message):
    with pytest.raises(SpikematchError, match=message):
        Troubles.parse(text)


def test_under_saturation_only_a_slow_axon_can_be_judged():
    brain = Preparation.demo(Troubles.parse("saturation=4ms", 1))
    assert [unit for unit in brain.cells if not brain.is_obscured(unit)] == ["TT2.1"]
