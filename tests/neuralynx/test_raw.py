import functools
import operator
import struct
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikematch import SpikematchError, SpikematchWarning
from spikematch.neuralynx import (
    Damage,
    RawFile,
    RawWriter,
    build_packets,
    raw,
    scan,
    to_old_byte_order,
)

SIZE = 200
OPENING = struct.pack("<3I", 2048, 1, 42)


def stream(count, channels=32, rate_hz=32000):
    counts = np.random.default_rng(count).integers(-3000, 3000, (count, channels))
    return build_packets(2**32 - 999 + np.arange(count) * 10**6 // rate_hz, counts)


def write(path, data, header="-FileType Raw\r\n-SamplingFrequency 32000\r\n-NumADChannels 32\r\n"):
    path.write_bytes((header.encode().ljust(16384, b"\0") if header else b"") + bytes(data))
    return path


def contents(file):
    return b"".join(block.tobytes() for block in file.blocks())


def obvious_reader(data, opening):
    good, damage, at = b"", Damage(), 0
    while at < len(data):
        record = data[at : at + SIZE]
        if len(record) < SIZE and opening.startswith(record[:12]):
            damage.cut_bytes = len(record)
            break
        if record.startswith(opening):
            if not functools.reduce(operator.xor, struct.unpack("<50I", record)):
                good, at = good + record, at + SIZE
                continue
            if opening not in data[at + 1 : at + SIZE + 11]:
                damage.bad_check_words, at = damage.bad_check_words + 1, at + SIZE
                continue
        damage.junk_bytes, at = damage.junk_bytes + 1, at + 1
    return good, damage


@st.composite
def pieces(draw, old):
    """A good, cut or corrupt packet, whose samples may spell an opening; or junk."""
    counts = np.random.default_rng(draw(st.integers(0, 9))).integers(-3000, 3000, (1, 32))
    if draw(st.booleans()):
        start = draw(st.integers(0, 29))
        counts[0, start : start + 3] = 2048, 1, 42
    packet = build_packets([draw(st.integers(0, 2**40))], counts)
    data = bytearray((to_old_byte_order(packet) if old else packet).tobytes())
    at = draw(st.integers(0, SIZE - 1))
    flipped = data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]
    junk = draw(st.binary(max_size=9))
    return draw(st.sampled_from([data, data * 4, data[:at], data[at:], flipped, junk, bytes(at)]))


@settings(max_examples=200)
@given(st.data(), st.booleans(), st.integers(400, 2500))
def test_damage_is_stepped_over_as_an_obvious_reader_would(tmp_path_factory, data, old, block):
    reorder = to_old_byte_order if old else np.asarray
    parts = data.draw(st.lists(pieces(old), max_size=14))
    parts.insert(data.draw(st.integers(0, len(parts))), reorder(stream(1)).tobytes())
    body = b"".join(parts)
    good, damage = obvious_reader(body, reorder(np.frombuffer(OPENING, "<u4")).tobytes())
    with mock.patch.object(scan, "BLOCK_BYTES", block):
        file = RawFile(write(tmp_path_factory.getbasetemp() / "damaged.nrd", body))
        assert contents(file) == reorder(np.frombuffer(good, "<u4")).tobytes()
    assert file.damage == damage


def test_each_kind_of_damage_is_counted_afresh_in_each_pass(tmp_path):
    packets = stream(6)
    packets[2, 20] ^= 1
    data = packets.tobytes()
    file = RawFile(write(tmp_path / "a.nrd", data[120:800] + b"odd" + data[800:-50]))
    for _ in range(2):
        assert contents(file) == packets[[1, 3, 4]].tobytes()
        assert file.damage == Damage(junk_bytes=83, bad_check_words=1, cut_bytes=150)


def test_a_packet_hidden_across_two_others_is_not_invented(tmp_path):
    counts = np.zeros((2, 32), int)
    counts[:, 5:8] = 2048, 1, 42
    packets = build_packets([7, 7], counts)  # so every 50 words XOR to zero
    assert contents(RawFile(write(tmp_path / "a.nrd", b"x" + packets.tobytes()))) == bytes(packets)


@pytest.mark.parametrize("channels", [32, 96, 512])
def test_what_is_written_is_read(tmp_path, channels):
    packets = stream(2500, channels, 30000)
    with RawWriter(tmp_path / "a.nrd", channels, 30000) as writer:
        writer.write(packets[:7])
        writer.write(packets[7:])
        with pytest.raises(SpikematchError, match=f"{channels} channels"):
            writer.write(stream(1, 64))
    file, done = RawFile(tmp_path / "a.nrd"), []
    assert (file.channels, file.rate_hz) == (channels, 30000)
    assert np.array_equal(np.vstack(list(file.blocks(done.append))), packets)
    assert done == sorted(done)
    assert done[-1] == file.size_bytes


@pytest.mark.parametrize("rate_hz", [16000, 30000, 32000, 32556, 32768, 40000])
@pytest.mark.parametrize("header", ["", "######## Neuralynx\r\n-NumADChannels 4\r\n"])
def test_the_packets_supply_what_the_header_does_not(tmp_path, rate_hz, header):
    packets = stream(3000, 64, rate_hz)[np.r_[0:50, 51, 50, 52:900, 899, 1200:3000]]
    file = RawFile(write(tmp_path / "a.nrd", packets, header))
    assert (file.channels, file.rate_hz) == (64, pytest.approx(rate_hz, abs=2))
    assert contents(file) == packets.tobytes()


def test_timestamps_overrule_a_wrong_rate(tmp_path):
    with pytest.warns(SpikematchWarning, match="16000 Hz"):
        assert RawFile(write(tmp_path / "a.nrd", stream(2000, rate_hz=16000))).rate_hz == 16000


def test_damage_does_not_halve_the_rate(tmp_path):
    packets = stream(4000)
    packets[::2, 20] ^= 1
    assert RawFile(write(tmp_path / "a.nrd", packets)).rate_hz == 32000


def test_a_header_alone_is_an_empty_recording(tmp_path):
    file = RawFile(write(tmp_path / "a.nrd", b""))
    assert (file.channels, file.rate_hz, list(file.blocks())) == (32, 32000, [])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"\x07" * 50_000, "no Digital Lynx packet"),
        (stream(1).tobytes(), "too few packets"),
        (stream(2, 544).tobytes(), "544 channels, and the limit is 512"),
    ],
    ids=["empty", "junk", "short", "wide"],
)
def test_refusals_name_the_cause(tmp_path, data, cause):
    with pytest.raises(SpikematchError, match=cause):
        RawFile(write(tmp_path / "a.nrd", data, header=""))


def test_the_search_for_a_first_packet_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(raw, "PROBE_BYTES", 2 * 2**20)
    path = write(tmp_path / "a.nrd", b"\x07" * 3 * 2**20 + stream(9).tobytes(), header="")
    with pytest.raises(SpikematchError, match="first 2 MiB"):
        RawFile(path)


def test_memory_does_not_grow_with_the_file(tmp_path):
    file = RawFile(write(tmp_path / "a.nrd", (stream(10_000).tobytes() + b"junk!") * 30))
    tracemalloc.start()
    records = sum(map(len, file.blocks()))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert records == 300_000
    assert peak_bytes < file.size_bytes / 4
