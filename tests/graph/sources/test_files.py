"""The sources that stream NRD files and NumPy files."""

import json
import time

import numpy as np
import pytest

from graph.live_graph import keeping  # noqa: F401
from graph.sources.source_rig import MS, graph_of, running
from spikematch import SpikematchError
from spikematch.graph import (
    parse_graph,
    replay_graph,
)
from spikematch.neuralynx import RawFile
from spikematch.rig import Recording, Scene, save_raw

pytestmark = [pytest.mark.live, pytest.mark.usefixtures("keeping")]


@pytest.fixture(scope="module")
def nrd(tmp_path_factory):
    path = tmp_path_factory.mktemp("raw") / "raw.nrd"
    save_raw(Recording(Scene.random(), 250_000), path)
    return path


def test_an_nrd_file_live_equals_its_replay(nrd, tmp_path):
    graph = graph_of("NrdReader", f"file: {nrd}, batch size: 8, channelmap: {{data: [3, 0, 17]}}")
    with running(graph, tmp_path / "live"):
        pass
    live = graph.processor("keep").packets
    replay_graph(graph, RawFile(nrd).blocks(), tmp_path / "replay")
    assert len(live) == 1000
    for field in "hardware_ts", "serial_number", "timestamps", "values":
        assert np.array_equal(live[field], graph.processor("keep").packets[field])


def test_an_nrd_file_is_paced_and_limited(nrd, tmp_path):
    graph = graph_of("NrdReader", f"file: {nrd}, speed: 0.1, npackets: 1000, batch size: 10")
    began_s = time.monotonic()
    with running(graph, tmp_path):
        pass
    assert time.monotonic() - began_s > 0.31
    packets = graph.processor("keep").packets
    assert len(packets) == 100
    assert np.ptp(packets["origin_ns"]) / MS == pytest.approx(309.4, abs=2)


def test_graph_run_ends_with_its_nrd_file(nrd, cli, tmp_path):
    (tmp_path / "g.yaml").write_text(f"""
processors:
  source: {{class: NrdReader, options: {{file: {nrd}, speed: 1000}}}}
  sink: {{class: DummySink}}
connections: [source.data=sink]
""")
    done = cli("graph", "run", "g.yaml", "--scheduler", "default", "--wait", "block", "--json")
    summary = json.loads(done.stdout)
    assert (summary["packets"], summary["lost"]) == (8000, 0)
    assert summary["graph"]["processors"]["sink"]["packets"] == 8000


def test_a_multichannel_file_is_streamed_at_its_pace(tmp_path):
    values = np.random.default_rng(1).integers(-999, 999, (3, 503)).astype(">i2")
    np.save(tmp_path / "lfp.npy", np.asfortranarray(values))
    options = f"filepath: {tmp_path}/lfp.npy, sample_rate: 3000, streaming_rate: 400"
    graph = graph_of("MultichannelDataFileStreamer", f"{options}, initial_timestamp: 70")
    began_s = time.monotonic()
    with running(graph, tmp_path / "run"):
        pass
    assert time.monotonic() - began_s > 50 / 400
    times, got = graph.processor("keep").rows
    assert times.tolist() == [70 + round(n * 1000 / 3) for n in range(500)]
    assert np.array_equal(got.T, values[:, :500])
    assert np.diff(graph.processor("keep").packets["origin_ns"]) == pytest.approx(2.5 * MS, abs=999)
    assert any("last 3 samples" in warning for warning in graph.warnings)


def save_spikes(folder, number, times_s, start_s=100.0):
    values = np.arange(4.0 * len(times_s))
    for name, array in {"a": values, "t": times_s, "s": [start_s, 200], "n": 4}.items():
        np.save(folder / f"{name}{number}.npy", array)
    return (
        f"path_to_spikes: {folder}/a, path_to_spike_times: {folder}/t, "
        f"path_to_initial_times: {folder}/s, path_to_nchannels: {folder}/n"
    )


def test_spike_streamers_of_any_length_feed_one_estimator(tmp_path):
    rng = np.random.default_rng(2)
    trains_us = [np.sort(rng.integers(0, end, 900)) for end in (6_000_000, 400_000)]
    trains_us += [np.array([1000, 1000, 5_999_999]), np.zeros(0, int)]
    for number, train_us in enumerate(trains_us, 1):
        options = save_spikes(tmp_path, number, 100 + train_us / 1e6)
    graph = parse_graph(f"""
processors:
  tt(1-4):
    class: SpikeStreamer
    options: {{{options}, streaming_rate: 1e6}}
    advanced: {{buffer sizes: {{spikes: 8192}}}}
  mua: {{class: MUAEstimator, options: {{bin_size_ms: 10}}}}
  rates: {{class: Keep}}
  spikes: {{class: Keep}}
connections: [tt(1-4).spikes=mua.spikes.(0-3), mua=rates, tt1.spikes.0=spikes]
""")
    with running(graph, tmp_path / "run"):
        pass
    expected = np.bincount(np.concatenate(trains_us) // 10_000)
    assert graph.processor("rates").rows[1][:, 1].tolist() == expected.tolist()
    spikes = graph.processor("spikes")
    assert spikes.rows[0].tolist() == (10**8 + trains_us[0]).tolist()
    assert spikes.rows[1].ravel().tolist() == list(range(3600))
    assert spikes.packets["hardware_ts"].tolist() == list(range(10**8, 106 * 10**6, 1000))


@pytest.mark.parametrize(
    ("name", "array", "words"),
    [
        ("t", np.array([{}, {}]), "without pickling"),
        ("t", ["1", "2"], "save integers or floats"),
        ("t", [102, 101], "out of order"),
        ("t", [101, np.nan], "impossible time"),
        ("a", np.zeros((4, 2)), "for 2 spike times and 4 channels"),
        ("n", 2.5, "one count"),
    ],
)
def test_a_bad_spike_file_is_refused(name, array, words, tmp_path):
    options = save_spikes(tmp_path, "", [101, 102])
    np.save(tmp_path / f"{name}.npy", array)
    with pytest.raises(SpikematchError, match=words):
        graph_of("SpikeStreamer", options, connections="source=keep")
