"""Spike files with labels beside them, and whole sessions."""

import shutil

import numpy as np
import pytest

from importing.foreign import header, write_clu, write_ncs, write_nev, write_t
from spikematch.errors import SpikematchError, SpikematchWarning
from spikematch.interchange.labels import with_labels
from spikematch.learning import LearnOptions
from spikematch.learning.learn import read_examples
from spikematch.learning.sources import gather
from spikematch.neuralynx import read_spikes


@pytest.fixture
def file(saved, tmp_path):
    return read_spikes(shutil.copy(saved.spike_files[0], tmp_path))


def cells_of(*paths, **options):
    (source,) = gather(paths, LearnOptions(**options)).spikes
    return source.read().cells


def examples_of(*paths, **choices):
    options = LearnOptions(**choices)
    return {each.name: each for each in read_examples(gather(paths, options), options)}


@pytest.mark.parametrize(("suffix", "bits"), [(".t", 32), (".T", 64), (".t32", 32), (".t64", 64)])
def test_mclust_files_name_their_cells(file, tmp_path, suffix, bits):
    paths = [
        write_t(tmp_path / f"tt1_{name}{suffix}", file.timestamps_us[file.cells == cell], bits)
        for cell, name in ((1, "07"), (2, "3"))
    ]
    expected = np.array([0, 7, 3])[file.cells]
    assert np.array_equal(cells_of(file.path, *paths), expected)
    assert np.array_equal(cells_of(*paths), expected)


def test_a_spike_in_two_clusters_is_in_neither(file, tmp_path):
    one = write_t(tmp_path / "a_1.t", file.timestamps_us[:5] // 100 * 100)
    other = write_t(tmp_path / "a_2.t", file.timestamps_us[4:8])
    with pytest.warns(SpikematchWarning, match="several clusters"):
        assert cells_of(file.path, labels=(one, other))[:9].tolist() == [1, 1, 1, 1, 0, 2, 2, 2, 0]


def test_clusters_0_and_1_of_a_clu_file_are_unsorted(file, tmp_path):
    labels = np.arange(len(file.cells)) % 4
    path = write_clu(tmp_path / "TT1.clu.1", labels)
    assert np.array_equal(cells_of(file.path, path), np.array([0, 0, 2, 3])[labels])


def test_the_real_clu_file_lines_up_with_its_spike_file(recordings):
    file = read_spikes(next(recordings.glob("*/TT3_1m.ntt")))
    cells = with_labels(file, [file.path.with_suffix(".clu.1")]).cells
    assert np.count_nonzero(cells == 0) == 17
    assert np.mean(file.cells[cells == 6] == 1) > 0.95


def test_labels_of_another_file_are_refused(file, tmp_path):
    with pytest.raises(SpikematchError, match="has 3 labels"):
        cells_of(file.path, write_clu(tmp_path / "TT1.clu", [2, 2, 3]))
    with pytest.raises(SpikematchError, match="only 0 of the 2 times"):
        cells_of(file.path, write_t(tmp_path / "TT1_1.t", [10**9, 2 * 10**9]))
    with pytest.raises(SpikematchError, match="give the spike file that was sorted too"):
        cells_of(write_t(tmp_path / "TT9_1.t", [100]))


def test_a_session_gives_what_it_can(saved, tmp_path):
    folder = tmp_path / "2026-01-01_10-00-00"
    folder.mkdir()
    for path in *saved.spike_files, saved.train, saved.test:
        (folder / path.name).symlink_to(path)
    file = read_spikes(folder / "TT2.ntt")
    write_t(folder / "TT2_5.t", file.timestamps_us[file.cells == 1])
    (folder / "TT1_0001.ntt").write_bytes(saved.spike_files[0].read_bytes()[:20_000])
    (folder / "TT3.ntt").write_bytes(header(FileType="Spike"))
    (folder / "TT4.ntt").write_bytes(b"\xff" * 30_000)
    (folder / "._TT1.ntt").write_bytes(b"\0\5")
    write_nev(folder / "Events.nev", [(1, 0, "Starting Recording")])
    with pytest.warns(SpikematchWarning) as warned:
        found = examples_of(folder)
    for name in "TT1_0001.ntt", "TT3.ntt", "TT4.ntt":
        assert sum(f"{name} is left out" in str(each.message) for each in warned) == 1
    assert {name: set(each.cells) - {0} for name, each in found.items()} == {
        "TT1": {1, 2},
        "TT2": {5},
    }
    assert all(each.missing_noise_uv is None for each in found.values())  # cut from train.nrd


def test_a_session_does_without_a_recording_that_does_not_fit(saved, file, tmp_path):
    (tmp_path / "RawData.nrd").symlink_to(saved.test)
    with pytest.warns(SpikematchWarning, match="RawData.nrd is left out"):
        assert examples_of(tmp_path)["TT1"].missing_noise_uv is not None


def test_a_session_of_ncs_files_is_searched_for_spikes(sorted_signal, tmp_path):
    stored, samples, _ = sorted_signal
    for wire in range(8):
        write_ncs(tmp_path / f"CSC{wire}.ncs", stored[:, wire], 32 + wire)
    found = examples_of(tmp_path, wires=4)
    assert [each.channels for each in found.values()] == [(32, 33, 34, 35), (36, 37, 38, 39)]
    assert sum(len(each.cells) for each in found.values()) > 0.9 * len(samples)
    with pytest.raises(SpikematchError, match="has no channel 0; its 8 channels lie from 32 to 39"):
        examples_of(tmp_path, channels=((0,),))


def test_a_recording_beside_spike_files_is_their_raw(saved):
    one = examples_of(saved.spike_files[0], saved.train)["TT1"]
    other = examples_of(saved.spike_files[0], raw=saved.train)["TT1"]
    assert np.array_equal(one.waveforms_uv, other.waveforms_uv)
