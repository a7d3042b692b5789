"""Spike times from Phy and SpikeInterface, cut from their recording."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.core as si

from importing.foreign import write_phy
from spikematch.errors import SpikematchError, SpikematchWarning
from spikematch.learning import LearnOptions, learn_units
from spikematch.learning.examples import CUT_PEAK
from spikematch.learning.learn import read_examples
from spikematch.learning.sources import gather
from spikematch.rig import read_times, score
from spikematch.runs import replay

GROUPS = {10: "mua", 11: "good", 12: "good", 20: "noise", 21: "good", 22: "unsorted"}
TETRODES = (0, 1, 2, 3), (4, 5, 6, 7)


class Trap:
    """Unpickling it makes a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def examples_of(*sources, **choices):
    options = LearnOptions(**{"microvolts_per_count": 0.25} | choices)
    return list(read_examples(gather(sources, options), options))


def cells_of(examples):
    return {int(c): each.channels for each in examples for c in set(each.cells) if c > 0}


@pytest.fixture
def phy(sorted_signal, tmp_path):
    return write_phy(tmp_path / "phy", *sorted_signal, GROUPS)


@pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")
def test_a_phy_folder_makes_units_that_match(saved, sorted_signal, tmp_path):
    stored, samples, clusters = sorted_signal
    folder = write_phy(tmp_path / "phy", stored, samples - 11, clusters, GROUPS)
    units = learn_units([folder], LearnOptions(microvolts_per_count=0.25))
    replay(saved.test, units, out=tmp_path / "run")
    matches = read_times(tmp_path / "run" / "matches.csv")
    results = score(
        read_times(saved.truth), {f"TT{name[-2]}.{name[-1]}": at for name, at in matches.items()}
    )
    assert sorted(name[-2:] for name in units.names) == ["11", "12", "21", "22"]
    assert min(results[name].f1 for name in ("TT1.1", "TT1.2", "TT2.1", "TT2.2")) > 0.9


def test_each_unit_is_cut_at_its_peak_on_its_own_wires(sorted_signal, tmp_path):
    stored, samples, clusters = sorted_signal
    late = samples + np.where(clusters == 11, 15, -9)
    found = examples_of(write_phy(tmp_path / "phy", stored, late, clusters, GROUPS))
    for each in found:
        for cell in set(each.cells[each.cells > 0]):
            assert set(each.channels) <= set(TETRODES[cell // 10 - 1])
            peak = each.waveforms_uv[each.cells == cell].mean(axis=0).min(axis=1).argmin()
            assert abs(peak - CUT_PEAK) <= 1  # wires may peak a sample apart
    assert len(cells_of(found)) == 4


def test_noise_clusters_are_unsorted_and_cluster_0_is_a_cell(sorted_signal, tmp_path):
    stored, samples, clusters = sorted_signal
    folder = write_phy(
        tmp_path / "phy", stored, samples, np.where(clusters == 11, 0, clusters), GROUPS
    )
    (folder / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n21\tmua\n22\tmua\n")
    with pytest.warns(SpikematchWarning, match="cluster 0 of .* becomes cell 23"):
        found = examples_of(folder, wires=4)
    assert cells_of(found) == {23: TETRODES[0], 12: TETRODES[0], 21: TETRODES[1]}
    assert np.count_nonzero(found[1].cells == 0) > 0.9 * np.isin(clusters, [20, 22]).sum()


def test_a_sorting_counts_the_samples_of_an_nrd(phy, saved):
    (phy / "all.dat").unlink()
    with pytest.raises(SpikematchError, match="give it with --raw"):
        examples_of(phy)
    assert cells_of(examples_of(phy, raw=saved.train, wires=4, cells=(21,))) == {
        21: TETRODES[1],
        22: TETRODES[1],
    }
    with pytest.raises(SpikematchError, match="has no spikes at the times"):
        examples_of(phy, raw=saved.test)


def test_a_phy_folder_is_only_data(phy, tmp_path):
    with (phy / "params.py").open("a") as params:
        params.write(f"open({str(tmp_path / 'ran')!r}, 'w')\n")
    assert gather([phy], LearnOptions(microvolts_per_count=1)).signal.rate_hz == 32000
    np.save(phy / "spike_clusters.npy", np.array([Trap(tmp_path / "ran")]))
    with pytest.raises(SpikematchError, match="without pickling"):
        examples_of(phy)
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def interface(sorted_signal):
    """In two segments."""
    stored, samples, clusters = sorted_signal
    recording = si.NumpyRecording([stored[:70_000], stored[70_000:]], 32000.0)
    recording.set_channel_gains(0.25)
    recording.set_channel_offsets(0)
    recording.set_channel_groups([0] * 4 + [1] * 4)
    trains = [
        {str(each): samples[(clusters == each) & part] - start for each in GROUPS}
        for part, start in ((samples < 70_000, 0), (samples >= 70_000, 70_000))
    ]
    sorting = si.NumpySorting.from_unit_dict(trains, 32000.0)
    sorting.set_property("quality", list(GROUPS.values()))
    return recording, sorting


def saved_to(folder, interface, formats):
    names = [folder / f"{name}.{kind}" for name, kind in zip("rs", formats, strict=True)]
    for each, name, kind in zip(interface, names, formats, strict=True):
        each.save(folder=name, format=kind)
    return names


@pytest.mark.parametrize("formats", [None, ("binary", "numpy_folder"), ("zarr", "zarr")])
@pytest.mark.filterwarnings("ignore:.*(serializable|provenance|Zarr)")
def test_spikeinterface_gives_what_phy_does(phy, interface, tmp_path, formats):
    sources = saved_to(tmp_path, interface, formats) if formats else interface
    found = examples_of(*sources, microvolts_per_count=None)
    assert [each.name for each in found] == ["TT1", "TT2"]
    for one, other in zip(found, examples_of(phy, wires=4), strict=True):
        # Unlabelled events are passed over at the ends of a stretch, and those lie elsewhere.
        ours, theirs = one.cells != 0, other.cells != 0
        assert np.array_equal(one.cells[ours], other.cells[theirs])
        assert np.array_equal(one.timestamps_us[ours], other.timestamps_us[theirs])
        # The filter starts afresh in other places, so they agree to within a stored count.
        assert np.abs(one.waveforms_uv[ours] - other.waveforms_uv[theirs]).max() < 0.25


@pytest.mark.filterwarnings("ignore:.*(serializable|provenance|Zarr)")
def test_a_saved_folder_is_never_unpickled(interface, tmp_path):
    folders = saved_to(tmp_path, interface, ("binary", "numpy_folder"))
    for folder in folders:
        np.save(folder / "properties" / "notes.npy", np.array([Trap(tmp_path / "ran")]))
        (folder / "provenance.pkl").write_bytes(pickle.dumps(Trap(tmp_path / "ran")))
    assert len(gather(folders, LearnOptions()).sorting.cells)
    assert not (tmp_path / "ran").exists()
    recording, _ = saved_to(tmp_path, interface, ("zarr", "zarr"))
    (recording / "channel_ids" / ".zarray").write_text(json.dumps({"filters": [{"id": "pickle"}]}))
    with pytest.raises(SpikematchError, match="holds pickled data"):
        gather([recording], LearnOptions())
