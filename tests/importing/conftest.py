import numpy as np
import pytest

from spikematch.neuralynx import RawFile, packet_counts, packet_timestamps, read_spikes
from spikematch.rig import Recording, Scene, save_session


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """Two tetrodes, each with two sorted cells, as Cheetah would have saved them."""
    scene = Scene.random(3, electrodes=2, wires=4, neurons=2)
    return save_session(Recording(scene, 5_000_000), tmp_path_factory.mktemp("rig") / "session")


@pytest.fixture(scope="session")
def sorted_signal(saved):
    """The same as a sorter has it: quarters of a microvolt, and each spike's sample and cluster.

    Cells 1 and 2 of the first tetrode are clusters 11 and 12, and so on; 10 and 20 are the rest.
    """
    packets = np.concatenate(list(RawFile(saved.train).blocks()))
    samples, clusters = [], []
    for number, file in enumerate(map(read_spikes, saved.spike_files), 1):
        peaks_us = file.timestamps_us - file.timestamp_lag_us
        samples += list(np.searchsorted(packet_timestamps(packets), peaks_us))
        clusters += list(10 * number + file.cells)
    counts = packet_counts(packets)[:, :8]
    order = np.argsort(samples)
    stored = np.rint((counts - counts.mean(axis=0)) / 16).astype(np.int16)
    return stored, np.array(samples)[order], np.array(clusters)[order]
