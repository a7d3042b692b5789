"""The serializers against a slow model of their bytes, and the reader against both."""

import json
import resource
import struct
import threading
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
import yaml
import zmq
from flatbuffers import Builder, flexbuffers
from hypothesis import given, settings
from hypothesis import strategies as st

from platforms.loopback import udp_socket, until
from spikematch import SpikematchError, SpikematchWarning
from spikematch.engine.flows import parcel_type
from spikematch.graph import (
    EVENT,
    MUA,
    MULTICHANNEL,
    SPIKE,
    VECTOR,
    DataType,
    GraphRun,
    RunOptions,
    Stream,
    decode_message,
    parse_graph,
    read_stream,
    replay_graph,
)
from spikematch.graph.encodings.fields import ENCODINGS, FORMATS
from spikematch.graph.encodings.text import preamble
from spikematch.graph.paths import Paths
from spikematch.graph.processors.serializers import ENCODERS, FileSerializer, Throttle
from spikematch.neuralynx import build_packets

TEXTS = ["ripple", "on", "null", 'a: b, #"c" [µ]', "- x ", "x" * 128]
STREAMS = {
    name: Stream(*shape, whole=name in ("ttl", "vector"), name="up.out.2")
    for name, shape in {
        "signal": (MULTICHANNEL, 3, 2),
        "ttl": (MULTICHANNEL, 1, 1),
        "event": (EVENT,),
        "mua": (MUA,),
        "spike": (SPIKE, 2, 3),
        "vector": (VECTOR, 4),
        "named": (DataType("position", ("x", "head angle")), 2, 3),
        "unnamed": (DataType("likelihood"), 3, 2),
    }.items()
}
A, B = "sink.0_source.a.0.bin", "sink.1_source.b.0.bin"


def packets_for(stream, count=4):
    """Spikes and the user's types have spare rows, which hold rubbish."""
    random, packets = np.random.default_rng(1), np.zeros(count, parcel_type(*shape_of(stream)))
    for name in "source_ts", "hardware_ts", "serial_number", "timestamps":
        packets[name] = random.integers(0, 2**64, packets[name].shape, np.uint64)
    values = packets["values"]
    is_whole = stream.whole or stream.type == MUA
    values[:] = random.integers(0, 2**32, values.shape) if is_whole else random.random(values.shape)
    full = stream.type in (MULTICHANNEL, EVENT, MUA, VECTOR)
    packets["rows"] = stream.rows if full else (2 + np.arange(count)) % (stream.rows + 1)
    packets["text"] = np.arange(count) % len(TEXTS)
    return packets


def shape_of(stream):
    return stream.columns, stream.rows


def encode(stream, packets, format="full", encoding="binary"):
    return ENCODERS[encoding](stream, 7, format, TEXTS).encode(packets, np.arange(len(packets)))


def model(stream, packet, number, format):
    def values(table):
        flat = np.ravel(table).tolist()
        return b"".join(struct.pack(*("<I", int(v)) if stream.whole else ("<d", v)) for v in flat)

    rows = int(packet["rows"])
    room = 100 if stream.type == SPIKE else stream.rows
    times = [struct.pack("<Q", each) for each in packet["timestamps"][:rows].tolist()]
    table = np.vstack([packet["values"][:rows], np.zeros((room - rows, stream.columns))])
    compact = b"".join(time + values(row) for time, row in zip(times, table, strict=False))
    full = b"".join(times).ljust(8 * room, b"\0") + values(table.T if stream.type.fields else table)
    if stream.type == EVENT:
        full = compact = TEXTS[packet["text"]].encode().ljust(128, b"\0")
    elif stream.type == MUA:
        full = struct.pack("<dId", table[0, 0], int(table[0, 1]), table[0, 2])
        compact = full[:8]
    elif stream.type == VECTOR:
        full = compact = values(table)
    elif stream.type != MULTICHANNEL:
        full = struct.pack("<I", rows) + full
    header = struct.pack("<HQQQQ", 7, number, *packet.tolist()[:3])
    kinds = {"full": header + full, "headeronly": header, "streamheader": header[:10]}
    return kinds.get(format, compact)


def saved(folder, stream, data, format="full", encoding="binary"):
    (folder / "file").write_bytes(preamble("sink", stream, 7, format, encoding) + data)
    return folder / "file"


@pytest.mark.parametrize("format", FORMATS[:-1])
@pytest.mark.parametrize("stream", STREAMS.values(), ids=STREAMS)
def test_every_encoding_holds_the_models_records(stream, format, tmp_path):
    packets = packets_for(stream, 6)
    expected = [model(stream, packet, number, format) for number, packet in enumerate(packets)]
    assert list(encode(stream, packets, format).messages()) == [*filter(None, expected)]
    for encoding in ENCODINGS:
        encoded, told = encode(stream, packets, format, encoding), {"encoding": encoding}
        found = read_stream(saved(tmp_path, stream, encoded.data, format, encoding)).records
        (tmp_path / "bare").write_bytes(encoded.data)
        bare = read_stream(tmp_path / "bare", stream, format=format, **told).records
        sent = [decode_message(each, stream, format=format, **told) for each in encoded.messages()]
        assert bare.tobytes() == b"".join(each.tobytes() for each in sent)
        if (stream.type, encoding) == (MUA, "flatbuffer"):
            assert bare[["MUA", "bin_size"]].tolist() == [*map(tuple, packets["values"][:, 0, ::2])]
        else:
            assert found.tobytes() == b"".join(expected)
            assert encoding == "flatbuffer" or bare.tobytes() == found.tobytes()


def test_a_packet_of_over_100_spikes_loses_none():
    stream = Stream(SPIKE, 2, 250, name="a.b.0")
    packets = packets_for(stream, 3)
    packets["rows"] = 201, 0, 100
    for encoding in ENCODINGS:
        data = encode(stream, packets, "full", encoding).data
        found = decode_message(data, stream, encoding=encoding)
        assert found["n_detected_spikes"].tolist() == [100, 100, 1, 0, 100]
        assert found["packet"].tolist() == [0, 0, 0, 1, 2]
        assert (found["spike_amplitudes"].reshape(-1, 2)[:201] == packets["values"][0, :201]).all()


@settings(max_examples=30)
@given(st.lists(st.floats(), min_size=6, max_size=6), st.sampled_from(ENCODINGS))
def test_any_number_comes_back_exactly(numbers, encoding):
    stream = STREAMS["signal"]
    packets = packets_for(stream, 1)
    packets["values"] = np.reshape(numbers, (2, 3))
    found = decode_message(
        encode(stream, packets, "full", encoding).data, stream, encoding=encoding
    )
    np.testing.assert_array_equal(found["signal"], packets["values"])


def test_yaml_of_spikes_has_falcons_keys():
    packets = packets_for(STREAMS["spike"], 3)
    some, _, none = yaml.safe_load(encode(STREAMS["spike"], packets, "compact", "yaml").data)
    assert none == {"n_channels": 2, "n_detected_spikes": 0}
    assert list(some) == [*none, "TS_detected_spikes", "spike_amplitudes"]


def flat_field(data, table, field):
    """Its position, by the format's own rules and no library."""
    vtable = table - struct.unpack_from("<i", data, table)[0]
    return table + struct.unpack_from("<H", data, vtable + 4 + 2 * field)[0]


def flat_follow(data, at):
    return at + struct.unpack_from("<I", data, at)[0]


def flat_bytes(data, table, field):
    at = flat_follow(data, flat_field(data, table, field))
    return data[at + 4 : flat_follow(data, at) + 4]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("signal", {"data", "timestamps", "nchannels", "nsamples"}),
        ("event", {"event"}),
        ("mua", {"bin size", "mua"}),
        ("spike", {"spike_amplitudes", "TS_detected_spikes", "n_detected_spikes"}),
    ],
)
def test_a_flatbuffer_has_falcons_fields(name, keys):
    stream = STREAMS[name]
    *_, data = encode(stream, packets_for(stream), "compact", "flatbuffer").messages()
    root = flat_follow(data, 0)
    source = flat_follow(data, flat_field(data, root, 2))
    assert struct.unpack_from("<I", data, flat_field(data, root, 1)) == (3,)
    assert [flat_bytes(data, source, field) for field in (0, 1)] == [b"up", b"out"]
    assert [data[flat_field(data, source, field)] for field in (2, 3)] == [2, 7]
    found = flexbuffers.Loads(flat_bytes(data, root, 3))
    assert found.keys() == keys | {"source_ts", "hardware_ts", "serial_number", "type"}
    assert found["type"] == stream.type.name


def test_v2s_layouts_are_read(tmp_path):
    stream, signal = STREAMS["signal"], [[1, 2, 3], [4, 5, 6]]
    record = struct.pack("<6d2Q", *range(1, 7), 10, 11)
    (tmp_path / "file").write_bytes(
        b"---\ncreator: sink\nversion: 1\nformat: COMPACT\nencoding: BINARY\ndata:\n"
        b"  - signal float64 (2,3)\n  - timestamps uint64 (2)\n...\n" + record
    )
    stamps = dict.fromkeys(["source_ts", "hardware_ts", "serial_number"], 1)
    item = {"data": [1.0, 2, 3, 4, 5, 6], "timestamps": [10, 11], "nsamples": 2, "ncolumns": 3}
    builder = Builder(0)
    kind = builder.CreateString("time series [float64]")
    payload = builder.CreateByteVector(bytes(flexbuffers.Dumps(stamps | item)))
    builder.StartObject(4)
    source = builder.EndObject()
    builder.StartObject(5)
    for field, offset in enumerate([source, kind, payload], 2):
        builder.PrependUOffsetTRelativeSlot(field, offset, 0)
    builder.Finish(builder.EndObject())
    for found in (
        read_stream(tmp_path / "file"),
        decode_message(bytes(34) + record, stream, v2=True),
        decode_message(builder.Output(), stream, encoding="flatbuffer", v2=True),
    ):
        assert (found["signal"].tolist(), found["timestamps"].tolist()) == ([signal], [[10, 11]])


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("name", ["signal", "spike", "event"])
def test_a_file_cut_anywhere_keeps_its_whole_records(name, encoding, tmp_path):
    stream = STREAMS[name]
    data, (first, end) = encode(stream, packets_for(stream, 2), "full", encoding)
    lines = [at + 1 for at in range(first, end - 1) if data[at] == ord("\n")]
    for cut in {*lines, *range(first + 1, end, 23), first + 2, end - 1}:
        with pytest.warns(SpikematchWarning, match="was cut"):
            found = read_stream(saved(tmp_path, stream, data[:cut], "full", encoding))
        assert (found["packet"].tolist(), found.cut_bytes) == ([0], cut - first)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_damaged_message_is_refused_or_read_but_never_crashes(encoding):
    stream, random, refused = STREAMS["signal"], np.random.default_rng(2), 0
    data = encode(stream, packets_for(stream, 1), "full", encoding).data
    for trial in range(150):
        damaged = bytearray(data[: None if trial % 10 else -3])
        damaged[random.integers(len(damaged))] = random.integers(256)
        try:
            decode_message(damaged, stream, encoding=encoding)
        except SpikematchError:
            refused += 1
    assert refused >= 15


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (b"---", b"", "no preamble"),
        (b"\n...", b"", "has no end"),
        (b"version: 1", b"version: 2", "not of version 1"),
        (b"(3,2)", b"(99999,99999)", "over 1 GiB"),
        (b"float64", b"object", "not each 'name type"),
        (b"stream: 7", b"stream: " + b"[" * 50_000, "not a serializer's YAML"),
        (b"packet: 1", b"packet: x", "at byte"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_file_is_refused(old, new, problem, tmp_path):
    stream = STREAMS["signal"]
    data = encode(stream, packets_for(stream), "full", "yaml").data
    file = saved(tmp_path, stream, data, "full", "yaml")
    file.write_bytes(file.read_bytes().replace(old, new))
    with pytest.raises(SpikematchError, match=problem):
        read_stream(file)


def test_a_huge_binary_file_is_not_read_into_memory(tmp_path):
    file = saved(tmp_path, STREAMS["signal"], b"", "compact")
    with file.open("r+b") as sparse:
        sparse.seek(32 * 2**31, 2)
        sparse.write(struct.pack("<Q3d", 9, 1, 2, 3))
    tracemalloc.start()
    try:
        found = read_stream(file)
        assert (len(found), found["signal"][-1].tolist()) == (2**31 + 1, [1, 2, 3])
        assert tracemalloc.get_traced_memory()[1] < 10 << 20
    finally:
        tracemalloc.stop()
        file.unlink()


def graph_of(options="", kind="FileSerializer", uris=None):
    return parse_graph(
        f"""
graph:
  processors:
    source: {{class: NlxReader, options: {{sample rate: 500, channelmap: {{a: [0], b: [1, 2]}}}}}}
    sink: {{class: {kind}, options: {{{options}}}}}
  connections: [source.a=sink, source.b=sink]
""",
        uris,
    )


def samples(count, first=0):
    numbers = first + np.arange(count)
    return build_packets(1_000_000 + 2000 * numbers, numbers[:, None] * [64, -64, 128])


@contextmanager
def running(graph, out, port=0, **more):
    options = RunOptions(
        scheduler="default", wait="block", listen=("127.0.0.1", port), max_lateness_us=10**7, **more
    )
    with GraphRun(graph, options, out, control=False) as run, udp_socket() as sender:

        def send(count):
            for left in range(count, 0, -100):
                first, step = run.status().packets, min(left, 100)
                for packet in samples(step, first):
                    sender.sendto(packet, run.granted.listen)
                until(lambda sent=first + step: run.status().packets == sent)

        run.send = send
        yield run


def test_raw_packets_are_saved_as_the_testbench_replays_them(tmp_path):
    graph = parse_graph("""
processors:
  source: {class: NlxPureReader, options: {nchannels: 3}}
  sink: {class: FileSerializer, options: {format: compact, preamble: false}}
connections: [source=sink]
""")
    replay_graph(graph, [samples(300)], tmp_path / "run")
    assert (tmp_path / "run/sink/sink.0_source.udp.0.bin").read_bytes() == samples(300).tobytes()


@pytest.mark.parametrize(
    ("options", "fields", "count"),
    [
        ("format: NONE, throttle: true, throttle_smooth: 1, time_out_us: 5", 0, 0),
        ("format: nodata, path: 'run:/', throttle: {enabled: true}", 5, 10),
        ("encoding: FlatBuffer", 7, 10),
    ],
)
def test_each_dialects_options_are_followed(options, fields, count, tmp_path):
    replay_graph(graph_of(options), [samples(10)], tmp_path / "run")
    found = read_stream(tmp_path / "run/sink" / B)
    assert (len(found.records.dtype), len(found), found.preamble["stream"]) == (fields, count, "1")


def test_only_a_run_that_starts_and_was_asked_to_overwrites(tmp_path):
    (folder := tmp_path / "data").mkdir()
    (folder / B).write_bytes(old := b"precious" * 1000)
    with pytest.raises(SpikematchError, match="exists; give another path, or 'overwrite: true'"):
        replay_graph(graph_of(f"path: {folder}"), [samples(3)], tmp_path / "run")
    graph = graph_of(f"path: {folder}, overwrite: true")
    with (
        udp_socket() as taken,
        pytest.raises(SpikematchError, match=str(port := taken.getsockname()[1])),
        running(graph, tmp_path / "run", port),
    ):
        pass
    assert {file.name: file.read_bytes() for file in folder.iterdir()} == {B: old}
    for count in 5, 3:
        replay_graph(graph, [samples(count)], tmp_path / f"run{count}")
        assert read_stream(folder / B)["packet"].tolist() == [*range(count)]


def test_a_confined_graph_writes_nowhere_else(tmp_path):
    (inside := tmp_path / "inside").mkdir()
    (outside := tmp_path / "outside").write_text("precious")
    (inside / B).symlink_to(outside)
    paths = Paths({"data": inside}, confined=True)
    with pytest.raises(SpikematchError, match="outside the server's folders"):
        graph_of(f"path: {tmp_path}", uris=paths)
    for path in "data://", "../..":
        with pytest.raises(SpikematchError, match="outside the server's folders"):
            replay_graph(graph_of(f"path: '{path}', overwrite: on", uris=paths), [], inside / "run")
    assert (outside.read_text(), [*inside.iterdir()]) == ("precious", [inside / B])


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_full_disk_ends_the_run_and_leaves_whole_records(encoding, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def blocks():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_011, limits[1]))
        yield samples(1000)

    try:
        with pytest.raises(SpikematchError, match=r"sink: .* cannot be written .* make room"):
            replay_graph(graph_of(f"encoding: {encoding}"), blocks(), tmp_path / "run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    files = sorted((tmp_path / "run/sink").iterdir(), key=lambda file: file.stat().st_size)
    assert 29_500 < files[1].stat().st_size <= 30_011
    for found in map(read_stream, files):
        assert (found.cut_bytes, found["packet"].tolist()) == (0, [*range(len(found))])


@contextmanager
def stalled_disk(monkeypatch):
    """No serializer takes anything from its rings until the block ends."""
    freed, started = threading.Event(), FileSerializer.started
    monkeypatch.setattr(FileSerializer, "started", lambda self: (freed.wait(60), started(self)))
    try:
        yield freed.set
    finally:
        freed.set()


def test_a_stalled_sink_loses_its_own_packets_and_never_holds_up_the_source(tmp_path, monkeypatch):
    graph = graph_of()
    with stalled_disk(monkeypatch) as free, running(graph, tmp_path / "run") as run:
        run.send(1500)
        free()
        until(lambda: graph.processors["sink"].runner.packets == 2 * 1024)
        run.send(10)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["packets"], summary["lost"]) == (1510, 0)
    assert [ring["dropped"] for ring in summary["graph"]["rings"].values()] == [476, 476]
    found = read_stream(tmp_path / "run/sink" / A)
    assert found["packet"].tolist() == [*range(1034)]
    assert found["serial_number"].tolist() == [*range(1024), *range(1500, 1510)]


def test_the_throttle_skips_evenly_and_counts_what_it_skips(tmp_path, monkeypatch):
    graph = graph_of("throttle: {enabled: true, smooth: 0.25}")
    with stalled_disk(monkeypatch) as free, running(graph, tmp_path / "run") as run:
        run.send(400)
        free()
    found, kept = read_stream(tmp_path / "run/sink" / A), [k for k in range(400) if k % 4 != 3]
    assert found["packet"].tolist() == found["serial_number"].tolist() == kept


def test_the_throttle_tightens_while_behind_and_then_lets_go():
    throttle = Throttle(threshold=0.3, smooth=0.5)
    kept = [int(throttle.keep(16, fill).sum()) for fill in [0.3] + [0.4] * 5 + [0] * 5]
    assert kept == [16, 8, 4, 2, 1, 0, 8, 12, 14, 15, 16]
    assert throttle.skipped == 16 * len(kept) - sum(kept)


@pytest.mark.parametrize("interleave", [False, True])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_each_packet_is_published_as_one_frame(encoding, interleave, tmp_path):
    graph = graph_of(f"port: 0, encoding: {encoding}, interleave: {interleave}", "ZMQSerializer")
    streams, secured, seen = [Stream(MULTICHANNEL, 1), Stream(MULTICHANNEL, 2)], [], {0: [], 1: []}
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
        running(graph, tmp_path / "run", secure=lambda s: secured.append(s.last_endpoint)) as run,
    ):
        subscriber.subscribe(b"")
        for endpoint in set(graph.processors["sink"].endpoints):
            assert endpoint.startswith("tcp://127.0.0.1:")
            subscriber.connect(endpoint)

        def heard_both():
            run.send(1)
            while subscriber.poll(5):
                [message] = subscriber.recv_multipart()
                [record] = decode_message(message, streams, encoding=encoding)
                seen[record["stream"]].append(record)
            return min(map(len, seen.values())) > 3

        until(heard_both)
    assert secured == [b""] * (1 if interleave else 2)
    for slot, scale in (0, [1]), (1, [-1, 2]):
        numbers = np.array([record["packet"] for record in seen[slot]], int)
        assert (np.diff(numbers) == 1).all()
        signal = [record["signal"][0] for record in seen[slot]]
        np.testing.assert_allclose(signal, numbers[:, None] * scale, 1e-6)


def test_slots_take_successive_ports_and_a_failed_start_frees_them(tmp_path):
    with pytest.raises(SpikematchError, match="port 65536"):
        graph_of("port: 65535", "ZMQSerializer")
    with zmq.Context() as context, context.socket(zmq.PUB) as one, context.socket(zmq.PUB) as other:
        port = one.bind_to_random_port("tcp://127.0.0.1", 20_000, 30_000) - 1
        with pytest.raises(SpikematchError, match=f"cannot publish on tcp://127.0.0.1:{port + 1}"):
            replay_graph(graph_of(f"port: {port}", "ZMQSerializer"), [], tmp_path / "run")
        other.bind(f"tcp://127.0.0.1:{port}")
