import dataclasses
import itertools

import numpy as np
import pytest
from scipy import signal

from spikematch import SpikematchError
from spikematch.neuralynx import RawFile, packet_counts, packet_timestamps, read_spikes
from spikematch.rig import Electrode, Recording, Scene, read_times, save_session, save_spikes, score


def whole(recording, **options):
    return np.vstack(list(recording.blocks(**options)))


def silent(scene):
    return dataclasses.replace(scene, noise_uv=0, lfp_uv=0, hum_uv=0, offset_uv=0)


def test_amplitudes_drift_linearly_and_stop_at_nothing():
    scene = Scene.random(1)
    steady, fading = (list(Recording(s, 90_000_000).spikes()) for s in (scene, scene.drifting(-1)))
    assert [spike.time_us for spike in fading] == [spike.time_us for spike in steady]
    wanted = [spike.gain * max(0, 1 - spike.time_us / 60e6) for spike in steady]
    assert [spike.gain for spike in fading] == pytest.approx(wanted)


def test_the_seed_alone_decides_the_stream():
    scene = Scene.random(3, electrodes=8)
    packets = whole(Recording(scene, 300_000))
    assert len(packets) == 9600
    assert np.array_equal(whole(Recording(scene, 300_000), block_samples=37), packets)
    endless = Recording(Scene.random(3, electrodes=8)).blocks(4800)
    assert np.array_equal(np.vstack(list(itertools.islice(endless, 2))), packets)
    assert not np.array_equal(whole(Recording(scene, 300_000, seed=2)), packets)
    assert np.diff(packet_timestamps(packets[:9])).tolist() == [31, 31, 31, 32] * 2


@pytest.mark.parametrize("rate_hz", [16000, 40000])
def test_the_background_is_as_stated(rate_hz):
    scene = Scene((), rate_hz=rate_hz, noise_uv=7)
    microvolts = packet_counts(whole(Recording(scene, 2_000_000))) / 64
    hz, density = signal.welch(microvolts, rate_hz, nperseg=2048, axis=0)
    in_band = density[(hz >= 600) & (hz <= 6000)].sum(axis=0) * hz[1]
    assert np.sqrt(in_band) == pytest.approx(7, rel=0.03)
    assert np.corrcoef(np.diff(microvolts[:, :2].T))[0, 1] == pytest.approx(0.2, abs=0.03)
    assert np.ptp(microvolts.mean(axis=0)) > 5000
    assert microvolts[:, 0].std() == pytest.approx(120, rel=0.3)


def test_troughs_lie_at_the_true_times_on_the_electrodes_channels():
    electrode = Electrode.random("ST1", (9, 4), 1, np.random.default_rng(1))
    electrode = dataclasses.replace(electrode, neurons=electrode.neurons[:1])
    recording = Recording(silent(Scene((electrode,))), 4_000_000)
    packets = whole(recording)
    microvolts = packet_counts(packets) / 64
    assert np.flatnonzero(microvolts.any(axis=0)).tolist() == [4, 9]
    troughs = signal.find_peaks(-microvolts[:, 9], height=100)[0]
    errors_us = packet_timestamps(packets)[troughs] - recording.truth()["ST1.1"]
    assert np.abs(errors_us).max() < 24
    assert np.ptp(errors_us) > 20  # spikes fall between samples
    assert microvolts[troughs, 9].mean() == pytest.approx(-220, rel=0.05)
    assert microvolts[troughs, 9].std() == pytest.approx(220 * 0.06, rel=0.4)


def test_trains_have_their_rate_and_refractory_period():
    scene = Scene.random()
    truth = Recording(scene, 300_000_000).truth()
    assert list(truth) == ["TT1.1", "TT1.2", "TT1.3"]
    for neuron, times_us in zip(scene.electrodes[0].neurons[:3], truth.values(), strict=True):
        assert len(times_us) / 300 == pytest.approx(neuron.firing_hz, rel=0.08)
        assert 2999 <= np.diff(times_us).min() < 3500


@pytest.mark.parametrize(("wires", "name"), [(1, "SE2.nse"), (2, "ST2.nst"), (4, "TT2.ntt")])
def test_the_spike_file_is_filtered_inverted_delayed_and_sorted(tmp_path, wires, name):
    recording = Recording(Scene.random(electrodes=2, wires=wires, neurons=2), 5_000_000)
    assert save_spikes(recording, tmp_path)[1] == tmp_path / name
    spikes = read_spikes(tmp_path / name)
    assert spikes.channels == tuple(range(wires, 2 * wires))
    assert (spikes.inverted, spikes.timestamp_lag_us) == (True, 1468)
    assert len(np.unique(spikes.timestamps_us)) == len(spikes.cells)
    for cell in 1, 2:
        unit, chosen = f"{spikes.entity}.{cell}", spikes.cells == cell
        found = score(recording.truth(), {unit: spikes.timestamps_us[chosen] - 1468}, (-99, 99))
        assert found[unit].f1 > 0.9
        assert abs(found[unit].median_delay_us) < 31
        mean = spikes.microvolts()[chosen].mean(axis=0)
        assert mean.min(axis=1).argmin() == 7
        assert mean.min() < -50


def test_no_offset_leaks_into_the_spike_file(tmp_path):
    scenes = [dataclasses.replace(Scene.random(), offset_uv=offset) for offset in (0, 50_000)]
    level, offset = (read_spikes(save_spikes(Recording(s, 10**6), tmp_path)[0]) for s in scenes)
    assert offset.microvolts() == pytest.approx(level.microvolts(), abs=0.04)


def test_a_session_has_the_truth_of_its_test_recording(tmp_path):
    recording = Recording(Scene.random(), 1_000_000)
    saved = save_session(recording, tmp_path / "new")
    assert np.array_equal(whole(RawFile(saved.test)), whole(recording))
    train = whole(RawFile(saved.train))
    assert not np.array_equal(packet_counts(train), packet_counts(whole(recording)))
    assert np.isin(read_spikes(saved.spike_files[0]).timestamps_us, packet_timestamps(train)).all()
    scores = score(recording.truth(), read_times(saved.truth), (0, 0))
    assert [unit.f1 for unit in scores.values()] == [1, 1, 1]
    with pytest.raises(SpikematchError, match="not empty"):
        save_session(recording, tmp_path / "new")


def test_an_electrode_like_a_file_has_its_mean_waveforms(tmp_path):
    spikes = read_spikes(save_spikes(Recording(Scene.random(), 2_000_000), tmp_path)[0])
    electrode = Electrode.like(spikes)
    assert [electrode.unit_name(n) for n in electrode.neurons] == ["TT1.1", "TT1.2", "TT1.3"]
    assert Electrode.like(dataclasses.replace(spikes, entity="=a/../b")).name == "_a_.._b"
    shape = electrode.neurons[1].shape
    mean = spikes.microvolts()[spikes.cells == 2].mean(axis=0)
    assert shape((np.arange(32) - 7) * 31.25) == pytest.approx(mean, abs=1e-3)
    assert shape(np.array([-1000.0, 3000])) == pytest.approx(0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channels": 48}, "multiple of 32"),
        ({"channels": 32, "electrodes": 9}, "TT9 lies outside"),
        ({"electrodes": 10**9}, "more than 512"),
        ({"wires": 3}, "1, 2 or 4"),
        ({"rate_hz": float("nan")}, "16000 to 40000"),
        ({"noise_uv": -1}, "noise level"),
    ],
)
def test_impossible_scenes_are_refused(options, cause):
    with pytest.raises(SpikematchError, match=cause):
        Scene.random(**options)
