"""An offline session's truth must be what its packets hold."""

import numpy as np
import pytest

from spikematch import SpikematchError
from spikematch.collision import Criteria, StimulationSite, judge, read_runs
from spikematch.neuralynx import packet_counts, read_spikes
from spikematch.rig import Recording, Scene, save_spikes
from spikematch.rig.preparation import Preparation
from spikematch.rig.recorded_cells import LAGS_US
from spikematch.rig.session import SITE, TRUTH, Session, Truth
from spikematch.rig.troubles import Troubles

CRITERIA = Criteria(longest_latency_us=30_000)


def waveforms(electrode):
    return [each.shape(LAGS_US) for each in electrode.neurons if each.cell]


def test_the_true_times_give_the_axons_and_no_other():
    truth = Session(Preparation.random(Troubles(seed=1))).truth()
    axons = {name for name, unit in truth.units.items() if unit.verdict == "antidromic"}
    assert len(axons) == 8
    assert {v.unit for v in judge(truth.evidence(), CRITERIA) if v.verdict == "antidromic"} == axons


def test_some_axons_of_one_electrode_have_nearly_one_latency():
    preparation = Preparation.random(Troubles(seed=1), electrodes=8)
    overlapping = [unit for unit, kind in preparation.kinds.items() if "overlapping" in kind]
    assert overlapping
    for unit in overlapping:
        others = [u for u in preparation.cells if u != unit and u[:3] == unit[:3]]
        latencies_us = np.array([preparation.truth(other)[1] or 0 for other in others])
        assert np.abs(latencies_us - preparation.truth(unit)[1]).min() <= 500


@pytest.mark.parametrize("wires", [1, 2, 4])
def test_a_lone_electrode_has_silent_neighbours_and_shows_its_evoked_spikes(wires):
    preparation = Preparation.random(Troubles.parse("none", 3), electrodes=1, wires=wires)
    session = Session(preparation, baseline_us=100_000)
    counts = packet_counts(np.concatenate(list(session.recording.blocks())))
    assert not counts[:, wires:].any()
    units = session.truth().units.values()
    assert any(len(unit.evoked_us) > 20 for unit in units)
    for unit, waveform in zip(units, waveforms(preparation.scene.electrodes[0]), strict=True):
        assert 70 <= -waveform.min() <= 250
        assert np.isin(unit.evoked_us, unit.spikes_us).all()
        if len(unit.evoked_us):
            peaks = np.rint((unit.evoked_us - session.recording.start_us) * 0.032).astype(int)
            trough_uv = np.median(counts[peaks] - counts[peaks - 16], axis=0).min() / 64
            assert trough_uv == pytest.approx(waveform.min(), rel=0.35)


def test_a_saved_session_is_a_recorded_run_with_its_truth(tmp_path):
    preparation = Preparation.random(Troubles(seed=2), electrodes=1, neurons=2)
    session = Session(preparation, baseline_us=5_000_000)
    evidence = read_runs(session.save(tmp_path), CRITERIA, [StimulationSite(SITE, None, 0)])
    truth = Truth.load(tmp_path / TRUTH)
    assert np.abs(evidence.stimuli[SITE] - truth.stimuli_us).max() <= 32
    for name, unit in truth.units.items():
        before_us = unit.spikes_us[unit.spikes_us < truth.stimuli_us[0]]
        misses_us = np.abs(before_us[:, None] - evidence.spikes[name]).min(axis=1)
        assert np.mean(misses_us < 200) > 0.8


def test_recorded_cells_are_played_in_their_own_shapes_and_named(tmp_path):
    [path] = save_spikes(Recording(Scene.random(neurons=4), 3_000_000), tmp_path)
    preparation, file = Preparation.demo(Troubles(), like=[path]), read_spikes(path)
    played = dict(zip(preparation.cells, waveforms(preparation.scene.electrodes[0]), strict=False))
    assert len({preparation.origins[unit].split()[1] for unit in played}) == 3
    for unit, waveform in played.items():
        _, cell, _, name, _, size_uv, *_ = preparation.origins[unit].split()
        mean = file.microvolts()[file.cells == int(cell)].mean(axis=0)
        assert name == "TT1.ntt"
        assert np.abs(waveform).max() == pytest.approx(int(size_uv), abs=1)
        assert waveform.min(axis=0) / waveform.min() == pytest.approx(
            mean.min(axis=0) / mean.min(), abs=0.05
        )


def test_a_file_with_too_few_wires_is_refused(tmp_path):
    files = save_spikes(Recording(Scene.random(wires=2), 1_000_000), tmp_path)
    assert list(Preparation.demo(Troubles(), like=files).cells)[-1] == "ST2.3"
    with pytest.raises(SpikematchError, match="too few wires"):
        Preparation.demo(Troubles(), wires=4, like=files)
