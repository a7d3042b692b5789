"""Test signals, nlxtestbench configurations, the rig's episodes and the filter command."""

import itertools
import json
import socket
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from spikematch.errors import SpikematchError
from spikematch.graph.filter_response import response_of
from spikematch.graph.filtering import FilterNode, filter_array, filter_signal, save_filter
from spikematch.graph.filters import Filter, biquads, load_filter
from spikematch.neuralynx import RawFile, packet_counts, packet_timestamps, to_old_byte_order
from spikematch.rig import Episodes, Recording, Scene, save_raw
from spikematch.rig.scoring import score_episodes
from spikematch.rig.testbench import BenchSource, first_packets, load_config

SOS = signal.butter(3, [150, 250], "bandpass", fs=32_000, output="sos")
TAPS = signal.firwin(33, 3000, fs=32_000) * np.linspace(1, 2, 33)
FILTERS = [
    (biquads(2, SOS), lambda x: 2 * signal.sosfilt(SOS, x, axis=0)),
    (Filter(tuple(TAPS)), lambda x: signal.lfilter(TAPS, 1, x, axis=0)),
]


def opening(source, count, **blocks):
    return np.vstack(list(first_packets(source.blocks(**blocks), count)))


def microvolts(kind, count, **typed):
    return packet_counts(opening(BenchSource(kind).changed(typed).open(), count)) / 64


def config(tmp_path, text):
    (tmp_path / "bench.yaml").write_text(text)
    return load_config(tmp_path / "bench.yaml")


def test_sine_square_and_noise_have_their_stated_values():
    sine = microvolts("sine", 3000, amplitude="1 mV", frequency="50", offset="7", nchannels="5")
    expected = 7 + 1000 * np.sin(2 * np.pi * 50 * np.arange(3000) / 32_000)
    np.testing.assert_allclose(sine, np.tile(expected[:, None], 5), atol=0.01)
    square = microvolts("square", 4000, sampling_rate="1000", frequency="100", duty_cycle="0.3")
    assert square[:, 127].tolist() == 400 * (3 * [1] + 7 * [-1])
    noise = microvolts("noise", 8000, mean="30", stdev="10")
    assert (noise.mean(), noise.std()) == pytest.approx((30, 10), abs=0.4)
    assert (noise == noise[:, :1]).all()


def test_ripples_keep_each_channels_rhythm_however_the_stream_is_cut():
    rhythms = {"*": {"duration": "40", "interval": "60"}, "1": {"interval": "0.2 s"}}
    source = BenchSource("ripple").changed({"ripple param": rhythms, "nchannels": "64"}).open()
    packets = opening(source, 9600)
    assert (packets == opening(source, 9600, block_samples=333)).all()
    assert packet_timestamps(packets)[[1, 4, 9599]].tolist() == [31, 125, 299_968]
    wave = packet_counts(packets) / 64
    assert not wave[: 60 * 32].any()
    assert not wave[: 200 * 32, 1].any()
    assert (wave[: 100 * 32, 0].argmax(), wave[:, 1].argmax()) == (80 * 32, 250 * 32)
    peaks = wave[[80 * 32, 180 * 32, 280 * 32], 2:]
    assert (peaks.mean(), peaks.std()) == pytest.approx((100, 10), abs=2.5)
    assert wave[90 * 32, 0] / wave[80 * 32, 0] == pytest.approx(np.exp(-0.5), abs=1e-3)


@pytest.mark.parametrize("old_byte_order", [False, True])
def test_a_headerless_file_cycles_with_rising_timestamps(tmp_path, old_byte_order):
    packets = opening(BenchSource("noise").changed({"nchannels": "3"}).open(), 100)
    (to_old_byte_order(packets) if old_byte_order else packets).tofile(tmp_path / "saved.bin")
    source = config(tmp_path, "sources: [{class: nlx, file: saved.bin, cycle: yes}]").choose()
    played = opening(source.open(), 300)
    assert (packet_counts(played) == np.tile(packet_counts(packets), (3, 1))).all()
    assert set(np.diff(packet_timestamps(played))) == {31, 32}
    assert not np.bitwise_xor.reduce(played, axis=1).any()
    assert len(opening(source.changed({"cycle": "no"}).open(), 300)) == 100


def test_both_spellings_are_read_and_a_source_is_chosen(tmp_path):
    sources = "sources: [{class: sine, options: {noise_stdev: 2}}, {class: sine, noise stdev: 2}, "
    read = config(tmp_path, sources + "{class: square}]")
    assert (read.address, read.packet_hz) == (("127.0.0.1", 5000), 5000)
    assert read.choose("0").open() == read.choose("b").open()
    assert (read.choose("0").open().noise_uv, read.choose("square").kind) == (2, "square")
    for name in None, "sine", "3":
        with pytest.raises(SpikematchError, match=r"one of 0 \(sine\), 1 \(sine\), 2 \(square\)"):
            read.choose(name)
    started = config(tmp_path, sources + "{class: square}]\nstream: {autostart: 2}")
    assert started.choose().kind == "square"
    assert config(tmp_path, "network:\nstream: {rate: 10}").choose().kind == "noise"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "needs 'sources'"),
        ("sources:\n- class: sin", "line 2.*did you mean 'sine'"),
        ("sources:\n- class: sine\n  amplitud: 3", "line 3.*did you mean 'amplitude'"),
        ("sources: [{class: noise, mean: 1, options: {mean: 2}}]", "given twice"),
        ("sources: [{class: sine, frequency: 17000}]", "half of the sampling rate"),
        ("sources: [{class: ripple, ripple param: {200: {}}}]", "no channel 200"),
        ("sources: [{class: nlx}]", "'file'"),
        ("network: {port: 0}", "port"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    with pytest.raises(SpikematchError, match=cause):
        config(tmp_path, text).choose().open()


def test_only_loopback_counts_as_local(tmp_path):
    hosts = {"127.0.0.1": True, "localhost": True, "192.0.2.1": False, "127.example": False}
    assert {h: config(tmp_path, f"network: {{ip: {h}}}").is_local for h in hosts} == hosts


@pytest.mark.live
def test_a_configuration_is_sent_to_its_address_only_if_that_is_plainly_loopback(cli, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(30)
        port = receiver.getsockname()[1]
        text = "stream: {npackets: 20}\nsources: [{class: square, nchannels: 3, amplitude: 9}]\n"
        # 127.1 needs confirming like any other name, yet could only ever reach this socket.
        config(tmp_path, f"{text}network: {{ip: '127.1', port: {port}}}")
        assert "confirm with --to" in cli("simulate", "-c", "bench.yaml", ok=False).stderr
        cli("simulate", "-c", "bench.yaml", "--to", f"127.0.0.1:{port}", "--set", "amplitude=5")
        config(tmp_path, f"{text}network: {{port: {port}}}")
        assert json.loads(cli("simulate", "-c", "bench.yaml", "--json").stdout)["packets"] == 20
        words = np.array([np.frombuffer(receiver.recv(999), np.uint32) for _ in range(40)])
    assert packet_counts(to_old_byte_order(words)).tolist() == 20 * [3 * [320]] + 20 * [3 * [576]]


def test_falcons_own_configurations_are_read(recordings):
    folder = recordings.parent / "falcon/v2gui/nlxtestbench"
    square = load_config(folder / "square.yaml")
    wave = square.choose().open()
    assert (square.packet_hz, wave.rate_hz, wave.amplitude_uv) == (4096, 4096, 150)
    assert load_config(folder / "stream_file.yaml").choose().settings["cycle"]


@pytest.mark.parametrize(("kind", "channels"), [("ripple", 4), ("artefact", 32)])
def test_an_episode_changes_only_its_own_channels_and_times(kind, channels):
    plain = Recording(Scene.random(), 1_500_000, start_us=0)
    lively = replace(plain, scene=replace(plain.scene, episodes=Episodes(**{f"{kind}_hz": 3})))
    packets = np.vstack(list(lively.blocks(777)))
    added = np.abs(packet_counts(packets) - packet_counts(np.vstack(list(plain.blocks())))) > 1
    assert np.flatnonzero(added.any(axis=0)).tolist() == list(range(channels))
    times_us = packet_timestamps(packets)
    inside = sum((times_us >= a - 1) & (times_us <= b) for a, b, _ in lively.episode_rows()) > 0
    assert not added[~inside].any()
    assert added[inside, 0].mean() > 0.9


def test_bursts_raise_the_rate_and_respect_the_refractory_period():
    recording = Recording(replace(Scene.random(), episodes=Episodes(burst_hz=1)), 200_000_000)
    spikes, bursts = recording.truth()["TT1.1"], [row[:2] for row in recording.episode_rows()]
    inside = np.diff(spikes.searchsorted(bursts)).sum()
    inside_s = np.diff(bursts).sum() / 1e6
    assert inside / inside_s > 3 * (len(spikes) - inside) / (200 - inside_s)
    assert np.diff(spikes).min() >= 2999


def test_an_episode_excuses_its_first_detection_only():
    found = score_episodes([[10, 20], [30, 40], [50, 60]], [5, 12, 18, 45, 60])
    assert (found.spikes, found.matches, found.delays_us.tolist()) == (3, 5, [2, 10])


@pytest.mark.parametrize(("chosen", "model"), FILTERS)
def test_the_node_equals_scipy_however_it_is_fed(chosen, model):
    samples, node = np.random.default_rng(1).normal(0, 100, (40_000, 7)), FilterNode(chosen, 7)
    parts = [node(samples[a:b]) for a, b in itertools.pairwise([0, 1, 1, 65, 300, 40_000])]
    np.testing.assert_allclose(np.vstack(parts), model(samples), atol=1e-6)


@pytest.mark.parametrize(("chosen", "model"), FILTERS)
def test_the_response_is_that_of_the_impulse_and_a_saved_filter_is_the_same(
    tmp_path, chosen, model
):
    response, impulse = response_of(chosen, 32_000), model(np.eye(8000, 1))[:, 0]
    places = np.flatnonzero(response.passes)[::100]
    _, gain = signal.freqz(impulse, 1, response.hz[places], fs=32_000)
    _, delay = signal.group_delay((impulse, 1), response.hz[places], fs=32_000)
    ours = 10 ** (response.gain_db / 20) * np.exp(1j * np.radians(response.phase_degrees))
    np.testing.assert_allclose(ours[places], gain, rtol=1e-5)
    np.testing.assert_allclose(response.delay_ms[places], delay / 32, rtol=1e-5)
    save_filter(chosen, tmp_path / "own.filter", "two\n## lines")
    assert load_filter(tmp_path / "own.filter") == chosen


def test_files_are_filtered_and_none_is_overwritten_or_left_half_done(tmp_path):
    (chosen, model), out = FILTERS[0], tmp_path / "out.npy"
    save_raw(Recording(Scene.random(), 200_000), tmp_path / "raw.nrd")
    raw = RawFile(tmp_path / "raw.nrd")
    packets = np.vstack(list(raw.blocks()))
    expected = model(packet_counts(packets) / 64)
    for path in out, tmp_path / "out.nrd":
        assert filter_signal(chosen, raw, path) == (6400, 32)
    saved = np.vstack(list(RawFile(tmp_path / "out.nrd").blocks()))
    np.testing.assert_allclose(np.load(out), expected, atol=1e-5)
    np.testing.assert_allclose(packet_counts(saved) / 64, expected, atol=0.008)
    assert (packet_timestamps(saved) == packet_timestamps(packets)).all()
    with pytest.raises(SpikematchError, match="exists"):
        filter_array(chosen, out, out)
    assert np.load(out).shape == (6400, 32)
    np.save(tmp_path / "gap.npy", [1, 2, np.nan])
    with pytest.raises(SpikematchError, match="sample 2 of"):
        filter_array(chosen, tmp_path / "gap.npy", tmp_path / "part.npy")
    assert not (tmp_path / "part.npy").exists()


def test_the_command_designs_applies_times_plots_and_saves(cli, tmp_path):
    samples = np.random.default_rng(1).integers(-999, 999, (3, 5000), np.int16)
    np.save(tmp_path / "in.npy", samples)
    design = "--band", 150, "0.25kHz", "--order", 3, "--rate", 32_000
    files = "--apply", "in.npy", "--channels-first", "-o", "out.npy", "--save", "own.filter"
    result = json.loads(
        cli("filter", *design, *files, "--plot", "a.svg", "--time", "--json").stdout
    )
    np.testing.assert_allclose(result["pass_bands_hz"], [[150, 250]], atol=0.3)
    np.testing.assert_allclose(
        np.load(tmp_path / "out.npy"), signal.sosfilt(SOS, samples), atol=1e-5
    )
    np.testing.assert_allclose(
        load_filter(tmp_path / "own.filter").sections, biquads(1, SOS).sections
    )
    assert result["time"]["sample_ns"] > 0
    assert "Group delay" in (tmp_path / "a.svg").read_text()
