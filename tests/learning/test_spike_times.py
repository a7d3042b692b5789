"""`templates --save-spikes` gives every spike, on the recording's clock."""

import numpy as np
import pytest

from importing.foreign import write_phy
from spikematch import SpikematchError
from spikematch.learning import LearnOptions
from spikematch.learning.learn import learn_from
from spikematch.learning.sources import gather
from spikematch.learning.spike_times import spike_times
from spikematch.neuralynx import RawFile, packet_timestamps, read_spikes
from spikematch.neuralynx.header import HEADER_BYTES
from spikematch.neuralynx.packets import packet_bytes
from spikematch.rig import Recording, Scene, read_times, save_spikes, score
from spikematch.units import load_units

pytestmark = pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")

RECORDING = Recording(Scene.random(1, noise_uv=7), 12_000_000, start_us=5_000_000)
NEAR_US = -100, 100


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    [spikes] = save_spikes(RECORDING, folder, folder / "raw.nrd")
    return spikes, folder / "raw.nrd"


def saved_times(*paths, **choices):
    options = LearnOptions(**choices)
    sources = gather(paths, options)
    return spike_times(learn_from(sources, options), sources, options)


def labelled(path):
    file = read_spikes(path)
    peaks_us = file.timestamps_us - file.timestamp_lag_us
    return {f"TT1.{cell}": peaks_us[file.cells == cell].tolist() for cell in (1, 2, 3)}


def worst_f1(truth, found):
    return min(
        max(score({"": own}, {"": each}, NEAR_US)[""].f1 for each in found.values())
        for own in truth.values()
    )


def test_labelled_spikes_are_all_saved_though_few_are_fitted(files, monkeypatch):
    monkeypatch.setattr("spikematch.learning.examples.MAX_SPIKES_PER_CELL", 40)
    expected = labelled(files[0])
    assert min(map(len, expected.values())) > 40
    assert {name: own.tolist() for name, own in saved_times(files[0]).items()} == expected
    assert list(saved_times(files[0], cells=(2,))) == ["TT1.2"]


def test_labels_that_the_recording_does_not_cover_are_not_replaced_in_silence(files, tmp_path):
    late = np.arange(len(read_spikes(files[0]).cells)) >= 200
    np.savetxt(labels := tmp_path / "TT1.clu.1", np.r_[2, 1 + late], "%d")
    rows = np.searchsorted(
        np.concatenate([packet_timestamps(each) for each in RawFile(files[1]).blocks()]),
        read_spikes(files[0]).timestamps_us[190],
    )
    size = HEADER_BYTES + rows * packet_bytes(RawFile(files[1]).channels)
    (start := tmp_path / "start.nrd").write_bytes(files[1].read_bytes()[:size])
    with pytest.raises(SpikematchError, match="no sorted spike of"):
        saved_times(files[0], labels=(labels,), raw=start)
    assert saved_times(files[0], labels=(labels,), raw=start, resort=True)


@pytest.mark.parametrize(("raw", "method"), [(0, "early"), (1, "early"), (0, "envelope")])
def test_a_spike_file_sorted_here_is_labelled_in_parts(files, monkeypatch, raw, method):
    monkeypatch.setattr("spikematch.learning.spike_times.MAX_UNSORTED", 200)
    found = saved_times(files[0], resort=True, method=method, raw=files[1] if raw else None)
    assert worst_f1(labelled(files[0]), found) > 0.95


def test_a_recording_gives_each_peak_once_wherever_it_is_cut(files, monkeypatch):
    options = LearnOptions(channels=((0, 1, 2, 3),))
    sources = gather([files[1]], options)
    units = learn_from(sources, options)
    found = spike_times(units, sources, options)
    assert worst_f1(RECORDING.truth(), found) > 0.95
    monkeypatch.setattr("spikematch.learning.recording.STRETCH_SAMPLES", 10**7)
    whole = spike_times(units, sources, options)
    assert all(np.array_equal(found[name], whole[name]) for name in units.names)


def test_a_sorter_s_sample_numbers_become_the_recording_s_times(files, tmp_path):
    clock_us = np.concatenate([packet_timestamps(each) for each in RawFile(files[1]).blocks()])
    own = np.searchsorted(clock_us, RECORDING.truth()["TT1.1"])
    samples = np.append(own, len(clock_us) + 5)
    phy = write_phy(
        tmp_path / "phy", np.zeros((9, 4), np.int16), samples, samples * 0 + 7, {7: "good"}
    )
    [(name, found)] = saved_times(phy, raw=files[1]).items()
    assert name.endswith(".7")
    assert found.tolist() == clock_us[own].tolist()


def test_the_command_writes_a_table_and_spares_other_files(files, cli, tmp_path):
    cli("templates", files[0], "-o", "u.yaml", "--save-spikes", "s.csv")
    header, *rows = (tmp_path / "s.csv").read_text().splitlines()
    times_us = [int(row.partition(",")[0]) for row in rows]
    assert (header, times_us) == ("timestamp_us,unit", sorted(times_us))
    found = {name: own.tolist() for name, own in read_times(tmp_path / "s.csv").items()}
    assert found == labelled(files[0])
    assert set(found) == set(load_units(tmp_path / "u.yaml").names)
    (tmp_path / "notes.csv").write_text("animal,day\n")
    for source, name, cause in [
        (files[0], "notes.csv", "is no table of spikes"),
        ("u.yaml", "s.csv", "holds templates and no spikes"),
    ]:
        done = cli("templates", source, "-o", "v.yaml", "--save-spikes", name, ok=False)
        assert cause in done.stderr
    assert (tmp_path / "notes.csv").read_text() == "animal,day\n"
    assert not (tmp_path / "v.yaml").exists()
