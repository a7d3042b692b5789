"""Every continuous source gives the packets that an amplifier would have sent."""

import json
import subprocess
import sys

import numpy as np
import pytest
from neo.rawio import NeuralynxRawIO

from importing.foreign import write_ncs, write_nev
from spikematch.errors import SpikematchError, SpikematchWarning
from spikematch.neuralynx import (
    ContinuousFile,
    RawFile,
    packet_counts,
    packet_timestamps,
    read_events,
)
from spikematch.recordings import Signal, SignalFacts, open_signal, save_signal
from spikematch.rig import read_times, score

RAMP = np.arange(-3000, 3000)


def read(signal):
    assert isinstance(signal, Signal)
    packets = np.concatenate(list(signal.blocks()))
    return packet_timestamps(packets), packet_counts(packets)


def facts(dtype="int16", **changes):
    usual = {"binary_channels": 3, "rate_hz": 32000, "microvolts_per_count": 0.5}
    return SignalFacts(dtype=dtype, **usual | changes)


def test_opening_a_signal_needs_no_scipy():
    check = "import sys, spikematch.recordings; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.parametrize(
    ("dtype", "zero"), [("int16", 0), (">i2", 0), ("uint16", 32768), ("float32", 0), ("int32", 0)]
)
def test_plain_binary(tmp_path, dtype, zero):
    values = np.random.default_rng(0).integers(-999, 999, (25_000, 3))
    (tmp_path / "a.DAT").write_bytes(b"seven b" + (values + zero).astype(dtype).tobytes())
    times_us, counts = read(
        open_signal(tmp_path / "a.DAT", facts(dtype, offset_bytes=7, inverted=True))
    )
    assert counts.shape == (25_000, 32)
    assert np.array_equal(counts[:, :3], -32 * values)
    assert not counts[:, 3:].any()
    assert np.abs(times_us - np.arange(25_000) * 31.25).max() <= 0.5


def test_what_a_binary_file_lacks_is_named_at_once(tmp_path):
    (tmp_path / "a.raw").write_bytes(bytes(100))
    with pytest.raises(SpikematchError, match=r"--dtype.*--binary-channels.*--rate.*--scale"):
        open_signal(tmp_path / "a.raw")
    with pytest.raises(SpikematchError, match="not a sample type"):
        open_signal(tmp_path / "a.raw", facts("object"))
    with pytest.warns(SpikematchWarning, match="does not end on a whole sample"):
        assert open_signal(tmp_path / "a.raw", facts()).damage.cut_bytes == 4


def test_samples_out_of_range_are_clipped_and_not_wrapped(tmp_path):
    np.array([1e30, -np.inf, np.nan], np.float32).tofile(tmp_path / "a.bin")
    with pytest.warns(SpikematchWarning, match="clipped"):
        _, counts = read(open_signal(tmp_path / "a.bin", facts("float32")))
    assert counts[0, :3].tolist() == [2**23 - 1, 1 - 2**23, 0]


def test_ncs_files_go_on_their_channels_in_raw_polarity(tmp_path):
    write_ncs(tmp_path / "CSC1.NCS", RAMP, 40, InputInverted=True)
    # Its timestamps trail by its filter's delay, which is not a whole number of samples.
    delay = {"DspDelayCompensation": "Disabled", "DspFilterDelay_us": 484}
    write_ncs(tmp_path / "CSC2.ncs", RAMP, 2, 1_000_484, ADBitVolts=5e-7, **delay)
    write_ncs(tmp_path / "CSC2_0001.ncs", RAMP[:600], 2)
    with pytest.warns(SpikematchWarning, match="CSC2_0001.ncs is left out"):
        times_us, counts = read(open_signal(tmp_path))
    assert (counts.shape, times_us[0], times_us[512]) == ((6000, 64), 1_000_000, 1_016_000)
    assert np.array_equal(counts[:, 40], -16 * RAMP)
    assert np.array_equal(counts[:, 2], 32 * RAMP)


@pytest.mark.parametrize("order", [1, -1])
def test_ncs_files_are_joined_by_time(tmp_path, order):
    ramp = np.arange(-15_000, 15_000)
    early = write_ncs(tmp_path / "a.ncs", ramp, 0, without=[30])
    late = write_ncs(tmp_path / "b.ncs", ramp[100:], 1, 1_003_125)
    _, counts = read(open_signal([early, late][::order]))
    expected = 16 * np.delete(ramp, np.r_[:100, 30 * 512 : 31 * 512])
    assert np.array_equal(counts[:, :2].T, [expected, expected])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channel": 0}, "both of channel 0"),
        ({"channel": 1, "start_us": 10**9}, "no time in common"),
        ({"channel": 1, "ADBitVolts": None, "InputInverted": None}, "--scale.*--inverted"),
        ({"channel": 512}, "the limit is 512"),
    ],
)
def test_ncs_files_that_do_not_combine(tmp_path, changes, message):
    paths = write_ncs(tmp_path / "a.ncs", RAMP, 0), write_ncs(tmp_path / "b.ncs", RAMP, **changes)
    with pytest.raises(SpikematchError, match=message):
        read(open_signal(paths))


def test_the_timestamps_overrule_an_ncs_files_rate(tmp_path):
    path = write_ncs(tmp_path / "a.ncs", RAMP, 0, SamplingFrequency=31_000)
    assert ContinuousFile(path).rate_hz == 32_000


@pytest.mark.parametrize("name", ["LAHCu1.ncs", "LAHC1.ncs", "Tet4a_2592386417_2592606756.ncs"])
def test_neo_reads_the_same_real_ncs(recordings, tmp_path, name):
    (tmp_path / name).write_bytes(next(recordings.glob(f"*/{name}")).read_bytes())
    neo = NeuralynxRawIO(dirname=tmp_path)
    neo.parse_header()
    parts = [neo.get_analogsignal_chunk(0, each) for each in range(neo.segment_count(0))]
    ours = np.concatenate([stored for _, stored in ContinuousFile(tmp_path / name).chunks()])
    assert np.array_equal(ours, np.concatenate(parts)[:, 0])


def test_a_range_is_saved_with_its_timestamps(saved, tmp_path):
    whole = read(RawFile(saved.train))
    assert save_signal(RawFile(saved.train), tmp_path / "a.nrd", 500_000, 1_000_000) == 32_000
    for part, expected in zip(read(RawFile(tmp_path / "a.nrd")), whole, strict=True):
        assert np.array_equal(part, expected[16_000:48_000])
    with pytest.raises(SpikematchError, match="exists"):
        save_signal(RawFile(saved.train), tmp_path / "a.nrd")
    with pytest.raises(SpikematchError, match="in that range"):
        save_signal(RawFile(saved.train), tmp_path / "b.nrd", 10**9)
    assert not (tmp_path / "b.nrd").exists()


def test_from_a_binary_file_alone_to_its_replay(cli, sorted_signal, tmp_path):
    stored, samples, clusters = sorted_signal
    stored.tofile(tmp_path / "a.dat")
    described = [
        "a.dat",
        "--dtype",
        "int16",
        "--binary-channels",
        8,
        "--rate",
        32000,
        "--scale",
        0.25,
    ]
    units = json.loads(cli("upload", *described, "--channels", "4,5,6,7", "--json").stdout)["units"]
    assert {tuple(unit["channels"]) for unit in units} == {(4, 5, 6, 7)}
    cli("convert", *described, "-o", "a.nrd")
    cli("replay", "a.nrd", "--out", "run")
    matches = read_times(tmp_path / "run" / "matches.csv").values()
    for cluster in 21, 22:
        truth = {"it": np.round(samples[clusters == cluster] * 31.25)}
        assert max(score(truth, {"it": each})["it"].f1 for each in matches) > 0.8


def test_edges_are_found_for_each_port_in_order_of_time(tmp_path):
    text = "TTL Input on AcqSystem1_0 board 0 port {} value (0x0000)."
    events = [(30, 0x8000, text.format(1)), (10, 0x8001, text.format(1)), (20, 0, text.format(0))]
    events += [(25, 0, "Stopping Recording"), (40, 1, text.format(1))]
    file = read_events(write_nev(tmp_path / "Events.nev", events))
    assert file.edges(0, "input 0.1").tolist() == [10, 40]
    assert file.edges(15, "input 0.1").tolist() == [10]
    assert file.edges(15, "input 0.1", rising=False).tolist() == [40]
    with pytest.raises(SpikematchError, match=r"input 0\.0, input 0\.1; name one"):
        file.edges(0)


def test_real_ttl_events_state_their_value_twice(recordings):
    checked = 0
    for file in map(read_events, recordings.glob("*/*.nev")):
        for text, value, port in zip(file.texts, file.ttl, file.ports, strict=True):
            assert bool(port) == ("(0x" in text)
            if port:
                assert value == int(text.partition("(")[2].partition(")")[0], 16)
                checked += 1
    assert checked == 5980
