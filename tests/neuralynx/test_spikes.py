"""Files here are packed field by field, independently of our own writer."""

import contextlib
import dataclasses
import os
import struct
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikematch import SpikematchError, SpikematchWarning
from spikematch.neuralynx import Filters, read_spikes, write_spikes

FIR = (
    "-DSPLowCutFilterEnabled True|-DspLowCutFrequency 600|-DspLowCutNumTaps 64|"
    "-DspLowCutFilterType FIR|-DSPHighCutFilterEnabled True|-DspHighCutFrequency 6000|"
    "-DspHighCutNumTaps 32|-DspHighCutFilterType FIR|"
)
MODERN = (
    "######## Neuralynx Data File Header|-FileType Spike|-RecordSize 304|-CheetahRev 5.6.0 |"
    "-SamplingFrequency 32000|-ADMaxValue 32767|-ADBitVolts 1e-8 2e-8 1e-8 1e-8|-AcqEntName TT3|"
    f"-NumADChannels 4|-ADChannel 8 3 25 28|-InputInverted True|{FIR}"
    "-DspDelayCompensation Disabled|-DspFilterDelay_µs 1400|-WaveformLength 32|-AlignmentPt 8|"
)
UNKNOWN = dict.fromkeys(["channels", "rate_hz", "microvolts_per_count", "inverted"])
GENERATIONS = {
    "2001": (4, "######## Neuralynx|## File Name: a|", {**UNKNOWN, "entity": "file"}),
    "4.x": (
        4,
        "########|-CheetahRev 4.60.0 |-NLX_Base_Class_Name\tSc8 |\t-ADChannel\t4\t5\t6\t7\t|"
        "\t-AmpLowCut\t600\t600\t600\t600|\t-SamplingFrequency\t32556|\t-AlignmentPt\t9",
        {"entity": "Sc8", "channels": (4, 5, 6, 7), "rate_hz": 32556, "inverted": None}
        | {"filters": Filters(600, 0), "timestamp_lag_us": 0, "peak_index": 8},
    ),
    "5.4": (
        2,
        f"-FileType: Spike|-SamplingFrequency: 32556|-InputRange 327.67|{FIR}",
        {"microvolts_per_count": pytest.approx((0.01, 0.01)), "timestamp_lag_us": 1444},
    ),
    "5.5": (
        1,
        "########|-ADBitVolts 1.52593e-008 |-ADChannel 21 |-InputInverted False|"
        f"-DisabledSubChannels |{FIR}-DspDelayCompensation Enabled|-DspFilterDelay_µs 1468",
        {"microvolts_per_count": pytest.approx((0.0152593,)), "channels": (21,)}
        | {"inverted": False, "timestamp_lag_us": 0, "filters": Filters(600, 64, 6000, 32)},
    ),
    "5.6": (4, MODERN, {"channels": (8, 3, 25, 28), "inverted": True, "timestamp_lag_us": 1400}),
    "6": (
        4,
        '########|-ProbeName |-AcqEntName "TT 11"|-DSPLowCutFilterEnabled True|'
        "-DspLowCutFrequency 0.1|-DspLowCutNumTaps 0|-DspLowCutFilterType DCO|"
        "-DSPHighCutFilterEnabled False|-DspHighCutFrequency 9000|-DspHighCutNumTaps 32",
        {"entity": "TT 11", "filters": Filters(0.1, 0)},
    ),
    "utility": (
        4,
        "########|-ADBitVolts|-SamplingFrequency 32000.|-ADChannel 7 7 7 7|-InputInverted 1",
        {"microvolts_per_count": None, "rate_hz": 32000, "channels": (7,) * 4, "inverted": True},
    ),
    "nonsense": (
        4,
        "########|-ADBitVolts 0|-SamplingFrequency nan|-ADChannel 1 2 -3 4|-InputInverted maybe|"
        "-AlignmentPt 99|-RecordSize 1044|-WaveformLength 1e9|-NumADChannels 3",
        {**UNKNOWN, "peak_index": 5},
    ),
    "absurd": (1, f"-ADBitVolts 1e305|-SamplingFrequency 1e-305|{FIR}", UNKNOWN),
}


def waveforms(wires, length=32, count=20):
    samples = np.random.default_rng(0).integers(-900, 900, (count, length, wires), np.int16)
    samples[:, 5] = 1500
    return samples


def write(path, header, samples, encoding="latin-1", newline="\r\n"):
    text = b"" if header is None else header.replace("|", newline).encode(encoding)
    with path.open("wb") as file:
        file.write(text.ljust(0 if header is None else 16384, b"\0"))
        for index, spike in enumerate(samples):
            file.write(
                struct.pack("<QII8i", 1_700_000_000_000_000 + index, 6, index % 3, *[-1] * 8)
            )
            file.write(b"".join(struct.pack(f"<{len(row)}h", *row) for row in spike))
    return path


@pytest.mark.parametrize(("wires", "header", "facts"), GENERATIONS.values(), ids=GENERATIONS)
def test_every_header_generation(tmp_path, wires, header, facts):
    suffix = {1: "nse", 2: "Nst", 4: "NTT"}[wires]
    spikes = read_spikes(write(tmp_path / f"file.{suffix}", header, waveforms(wires)))
    assert {name: getattr(spikes, name) for name in facts} == facts
    assert np.array_equal(spikes.samples, waveforms(wires))
    assert spikes.timestamps_us[3] == 1_700_000_000_000_003
    assert spikes.cells[:4].tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize("key", ["_µs", "_?µs", "_us", "__s", "_s"])
@pytest.mark.parametrize("encoding", ["latin-1", "utf-8", "utf-8-sig"])
@pytest.mark.parametrize("newline", ["\r\n", "\n", "\r"])
def test_a_header_however_it_was_saved(tmp_path, key, encoding, newline):
    header = MODERN.replace("_µs", key)
    spikes = read_spikes(
        write(tmp_path / "a.ntt", header, waveforms(4, count=2), encoding, newline)
    )
    assert (spikes.entity, spikes.timestamp_lag_us, spikes.rate_hz) == ("TT3", 1400, 32000)


@pytest.mark.parametrize(
    ("name", "header", "wires", "length"),
    [
        ("long.nse", "########|-RecordSize 176|-WaveformLength 64", 1, 64),
        ("long.nse", "########|-RecordSize 176", 1, 64),
        ("stale.nse", "########|-RecordSize 112|-WaveformLength 32", 1, 64),
        ("bare.nse", None, 1, 64),
        ("bare.nse", None, 1, 32),
        ("bare.nst", None, 2, 32),
        ("bare.ntt", None, 4, 32),
        ("zeroed.ntt", "", 4, 32),
        ("tetrode-header.nse", MODERN, 1, 32),
        ("renamed.dat", MODERN, 4, 32),
        ("renamed.nse", "########|-RecordSize 176|-ADChannel 1 2|-WaveformLength 32", 2, 32),
    ],
)
def test_the_records_decide_their_shape(tmp_path, name, header, wires, length):
    samples = waveforms(wires, length)
    assert np.array_equal(read_spikes(write(tmp_path / name, header, samples)).samples, samples)


@pytest.mark.parametrize(("count", "extra"), [(0, 0), (0, 200), (1, 0), (1, 303), (20, 1)])
def test_empty_and_cut_files(tmp_path, count, extra):
    path = write(tmp_path / "a.ntt", MODERN, waveforms(4, count=count + 1))
    os.truncate(path, 16384 + 304 * count + extra)
    spikes = read_spikes(path)
    assert (spikes.microvolts().shape, spikes.cut_bytes) == ((count, 32, 4), extra)


def test_microvolts_have_each_wires_scale_and_the_raw_polarity(tmp_path):
    spikes = read_spikes(write(tmp_path / "a.ntt", MODERN, waveforms(4)))
    assert spikes.microvolts().dtype == np.float32
    assert spikes.microvolts()[0, 5] == pytest.approx([-15, -30, -15, -15])
    assert dataclasses.replace(spikes, inverted=False).microvolts()[0, 5, 1] == pytest.approx(30)
    for fact, key in ("microvolts_per_count", "ADBitVolts"), ("inverted", "InputInverted"):
        with pytest.raises(SpikematchError, match=key):
            dataclasses.replace(spikes, **{fact: None}).microvolts()


def test_contradictory_scales_are_reported(tmp_path):
    path = write(tmp_path / "a.nse", "########|-ADBitVolts 0,000001|-InputRange 150", waveforms(1))
    with pytest.warns(SpikematchWarning, match="disagree"):
        assert read_spikes(path).microvolts_per_count == (1,)


@pytest.mark.parametrize(
    ("header", "values", "clipped"),
    [
        ("-ADMaxValue 32767", [32767, -32767, -32768, 32766, 2047], [1, 1, 1, 0, 0]),
        ("-ADMaxValue 32767", [2047, -2048], [0, 0]),
        ("-ADMaxValue 2047", [2047, -2048, 2046], [1, 1, 0]),
        ("-ADMaxValue 2047", [2047, 9000, 32767], [0, 0, 1]),
        ("########", [2047, 100], [1, 0]),
    ],
)
def test_clipping(tmp_path, header, values, clipped):
    samples = waveforms(4, count=len(values))
    samples[:, 20, 3] = values
    assert read_spikes(write(tmp_path / "a.ntt", header, samples)).clipped.tolist() == clipped


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.ntt", b"", "is empty"),
        ("a.ntt", b"######## Neuralynx", "ends inside its header"),
        ("a.ntt", b"version https://git-lfs", "LFS"),
        ("a.ntt", np.random.default_rng(0).bytes(30_000), "does not hold"),
        ("a.txt", b"hello", "no known extension"),
        ("a.NEV", bytes(20_000), "holds events"),
        ("a.ntt", b"-FileType CSC".ljust(20_000, b"\0"), "holds continuous"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(tmp_path, name, data, cause):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(SpikematchError, match=cause):
        read_spikes(tmp_path / name)


def test_the_size_limit(tmp_path):
    path = write(tmp_path / "a.ntt", MODERN, waveforms(4, count=300))
    os.truncate(path, 2**31 + 1)
    with pytest.raises(SpikematchError, match="2 GiB"):
        read_spikes(path)


KEYS = [line.split()[0] for line in MODERN.split("|") if line.startswith("-")] + ["-InputRange"]
VALUES = st.lists(st.floats().map(str) | st.integers(-9, 600).map(str) | st.text(), max_size=4)


@given(st.dictionaries(st.sampled_from(KEYS), VALUES))
def test_no_header_value_breaks_the_reader(tmp_path_factory, changes):
    header = MODERN + "|".join(" ".join([key, *values]) for key, values in changes.items())
    path = write(tmp_path_factory.getbasetemp() / "a.ntt", header, waveforms(4), "utf-8")
    with contextlib.suppress(SpikematchError), warnings.catch_warnings():
        warnings.simplefilter("ignore", SpikematchWarning)
        spikes = read_spikes(path)
        assert np.array_equal(spikes.samples, waveforms(4))
        assert np.isfinite(spikes.microvolts()).all()


@pytest.mark.parametrize(("name", "wires", "length"), [("a.nse", 1, 64), ("a.nst", 2, 32)])
def test_what_is_written_is_read(tmp_path, name, wires, length):
    facts = {
        "channels": (9, 4)[:wires],
        "rate_hz": 32051.5,
        "microvolts_per_count": (0.25, 0.5)[:wires],
        "inverted": False,
        "entity": "Électrode 1",
        "peak_index": 9,
        "filters": Filters(1, 0, 9000, 32),
        "timestamp_lag_us": 484,
    }
    write_spikes(tmp_path / name, range(20), [2] * 20, waveforms(wires, length), **facts)
    spikes = read_spikes(tmp_path / name)
    assert {key: getattr(spikes, key) for key in facts} == facts
    assert np.array_equal(spikes.samples, waveforms(wires, length))
