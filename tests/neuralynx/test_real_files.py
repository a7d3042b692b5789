import shutil

import numpy as np
import pytest
from neo.rawio import NeuralynxRawIO

from spikematch import SpikematchError
from spikematch.neuralynx import read_spikes

# Records, clipped records, first channel and writer.
FILES = {
    "Sample1.ntt": (9796, 5548, 28, "Cheetah 4.60.0"),
    "STet4b.nse": (5434, 623, 21, "Cheetah 5.5.1"),
    "TT3_1m.ntt": (3245, 0, 8, "Cheetah 5.6.0"),
    "noisey.ntt": (151, 54, 40, "Cheetah 6.4.0 Development"),
    "RACCuS1.nse": (0, 0, 152, "Pegasus 2.1.3"),
}


def find(recordings, name):
    return next(recordings.glob(f"*/{name}"))


@pytest.mark.parametrize("name", FILES)
def test_each_generation(recordings, name):
    spikes = read_spikes(find(recordings, name))
    facts = len(spikes.cells), spikes.clipped.sum(), spikes.channels[0], spikes.header.application
    assert facts == FILES[name]
    assert (spikes.peak_index, spikes.cut_bytes) == (7, 0)


@pytest.mark.parametrize("name", [name for name, facts in FILES.items() if facts[0]])
def test_neo_agrees(recordings, tmp_path, name):
    spikes = read_spikes(shutil.copy(find(recordings, name), tmp_path))
    neo = NeuralynxRawIO(dirname=tmp_path, keep_original_times=True)
    neo.parse_header()
    assert neo.spike_channels_count()
    for index, unit in enumerate(neo.header["spike_channels"]):
        chosen = spikes.cells == int(unit["name"].rpartition("#")[2])
        assert np.array_equal(neo.get_spike_timestamps(0, 0, index), spikes.timestamps_us[chosen])
        waveforms = neo.get_spike_raw_waveforms(0, 0, index).swapaxes(1, 2)
        assert np.array_equal(waveforms, spikes.samples[chosen])
        sign = -1 if spikes.inverted else 1
        assert unit["wf_gain"] == pytest.approx(sign * spikes.microvolts_per_count[0])


def test_a_file_without_its_header_reads_the_same(recordings, tmp_path):
    for name in "Sample1.ntt", "STet4b.nse":
        (tmp_path / name).write_bytes(find(recordings, name).read_bytes()[16384:])
        bare, whole = read_spikes(tmp_path / name), read_spikes(find(recordings, name))
        assert np.array_equal(bare.samples, whole.samples)
        assert np.array_equal(bare.clipped, whole.clipped)


def test_events_and_continuous_files_are_named_as_such(recordings):
    for name, kind in ("Events.nev", "events"), ("LAHC1.ncs", "cont"), ("TestFile.Ncs", "cont"):
        with pytest.raises(SpikematchError, match=f"holds {kind}"):
            read_spikes(find(recordings, name))
