import dataclasses

import numpy as np
import pytest

from learning.accuracy import match_times
from spikematch import SpikematchError, SpikematchWarning
from spikematch.learning import LearnOptions, learn_units
from spikematch.learning.detect import detect_examples, find_electrodes
from spikematch.learning.sorting import sort_examples
from spikematch.learning.unfilter import examples_from_file
from spikematch.neuralynx import (
    RAW_MICROVOLTS,
    RawFile,
    RawWriter,
    build_packets,
    packet_counts,
    packet_timestamps,
    read_spikes,
)
from spikematch.rig import Electrode, Recording, Scene, read_times, save_raw, score

pytestmark = pytest.mark.filterwarnings("ignore:.*not fit to trigger")


def best_f1(truth, found):
    """For each true cell, its score against whichever unit suits it best."""
    return [
        max(score({"": true}, {"": times})[""].f1 for times in found.values())
        for true in truth.values()
    ]


def test_a_recording_alone_gives_its_neurons(session):
    units = learn_units([session.train])
    assert units.sites[0].channels == (0, 1, 2, 3)
    assert 3 <= len(units.names) <= 4  # a fourth, small neuron fires in the background
    found = match_times(units, RawFile(session.test))
    assert min(best_f1(read_times(session.truth), found)) > 0.95


def test_resort_ignores_the_labels(session):
    file = read_spikes(session.spike_files[0])
    shuffled = dataclasses.replace(file, cells=np.random.default_rng(0).permutation(file.cells))
    cells = sort_examples(examples_from_file(shuffled, "TT1", file.channels, 32000, None)).cells
    for cell in 1, 2, 3:
        assert np.mean(cells[file.cells == cell] == cell) > 0.95
    units = learn_units(session.spike_files, LearnOptions(resort=True, cells=(1,)))
    assert units.names == ("TT1.1",)


def test_electrodes_are_found_on_any_channels(tmp_path):
    rng = np.random.default_rng(3)
    wiring = {"ST1": (2, 30), "TT2": (4, 9, 17, 21), "SE3": (11,)}
    electrodes = tuple(Electrode.random(name, wires, 3, rng) for name, wires in wiring.items())
    scene = dataclasses.replace(Scene.random(), electrodes=electrodes)
    save_raw(Recording(scene, 5_000_000), tmp_path / "raw.nrd")
    assert find_electrodes(RawFile(tmp_path / "raw.nrd")) == wiring


def with_artefacts(path, scene, everywhere):
    """A recording with a spike-shaped event 20 times a second, everywhere or on four channels."""
    packets = np.concatenate(list(Recording(scene, 6_000_000).blocks()))
    counts = packet_counts(packets).copy()
    shape = -150 * np.exp(-((np.arange(-10, 11) / 2.5) ** 2)) / RAW_MICROVOLTS
    gains = np.linspace(0.8, 1.2, 32) if everywhere else np.arange(32) < 4
    for start in range(1000, len(counts) - 100, 1600):
        counts[start : start + 21] += np.outer(shape, gains).astype(np.int32)
    with RawWriter(path, 32, 32000) as writer:
        writer.write(build_packets(packet_timestamps(packets), counts))
    return packet_timestamps(packets)[1010:-90:1600]


@pytest.mark.parametrize("everywhere", [True, False])
def test_artefacts_become_competitors(tmp_path, everywhere):
    times_us = with_artefacts(tmp_path / "raw.nrd", Scene.random(neurons=2), everywhere)
    units = learn_units([tmp_path / "raw.nrd"], LearnOptions(channels=((0, 1, 2, 3),)))
    assert len(units.names) >= 2
    assert any(15 < shape.rate_hz < 25 for shape in units.sites[0].competitors)
    found = match_times(units, RawFile(tmp_path / "raw.nrd"))
    assert best_f1({"": times_us}, found)[0] < 0.05


def test_noise_alone_makes_no_unit(session):
    with pytest.warns(SpikematchWarning, match="only noise"), pytest.raises(SpikematchError):
        learn_units([session.train], LearnOptions(channels=((20, 21, 22, 23),)))


def test_a_long_recording_is_thinned_without_changing_its_rates(session, monkeypatch):
    (whole,) = detect_examples(RawFile(session.train), {"TT1": (0, 1, 2, 3)})
    monkeypatch.setattr("spikematch.learning.detect.MAX_EVENTS_ON_A_SITE", len(whole.cells) // 2)
    (part,) = detect_examples(RawFile(session.train), {"TT1": (0, 1, 2, 3)})
    assert len(part.cells) <= len(whole.cells) // 2
    assert part.spike_rates_hz.sum() == pytest.approx(whole.spike_rates_hz.sum(), rel=0.2)


def test_the_cells_of_a_real_tetrode_are_recovered(recordings):
    file = read_spikes(recordings / "neuropil-Spike_Sorting/TT3_1m.ntt")
    cells = sort_examples(examples_from_file(file, "TT3", file.channels, 32000, None)).cells
    truth = {cell: file.timestamps_us[file.cells == cell] for cell in range(1, 9)}
    found = {cell: file.timestamps_us[cells == cell] for cell in np.unique(cells[cells > 0])}
    assert sum(f1 >= 0.8 for f1 in best_f1(truth, found)) >= 4
