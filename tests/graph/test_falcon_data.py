"""Falcon 1.3's own outputs for one graph, and its example graphs."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

from platforms.loopback import udp_socket, until
from spikematch.graph import (
    GraphError,
    GraphRun,
    RunOptions,
    load_graph,
    read_stream,
    replay_graph,
)
from spikematch.neuralynx import build_packets

TIMES_US = 1_000_000 + np.arange(24_000) * 125 // 4
TOLERANCE = 1e-9
REFUSED = {
    "nlx_reader_dispatcher.yaml": "line 31: source has no output 'data'",
    "32tt_4serial.yaml": "line 28: 'tt12' is given twice",
    "event_test.yaml": "line 39: event filter has no option 'time_in'",
}


@pytest.fixture(scope="module")
def falcon():
    if "SPIKEMATCH_TEST_DATA" not in os.environ:
        pytest.skip("set SPIKEMATCH_TEST_DATA to test on Falcon's files")
    return Path(os.environ["SPIKEMATCH_TEST_DATA"]) / "falcon"


def run_live(graph, packets, out):
    options = RunOptions(
        scheduler="default", wait="block", listen=("127.0.0.1", 0), max_lateness_us=10**7
    )
    with GraphRun(graph, options, out, control=False) as run, udp_socket() as sender:
        for first in range(0, len(packets), 100):
            for packet in packets[first : first + 100]:
                sender.sendto(packet, run.granted.listen)
            until(lambda sent=first + 100: run.status().packets == sent)


@pytest.fixture(scope="module", params=["replay", "live"])
def pairs(request, falcon, tmp_path_factory):
    """Our file and Falcon's, by name."""
    golden, out = falcon / "golden", tmp_path_factory.mktemp(request.param) / "run"
    graph = load_graph(golden / "graph.yaml", {"filters": falcon / "v1.3/filters"})
    counts = np.fromfile(golden / "input_counts_int32_24000x6.bin", "<i4").reshape(-1, 6)
    packets = build_packets(TIMES_US, counts)
    if request.param == "live":
        run_live(graph, packets, out)
    else:
        replay_graph(graph, [packets], out)
    names = sorted(file.relative_to(golden / "out") for file in golden.glob("out/*/*"))
    assert sorted(file.relative_to(out) for file in out.glob("*/*")) == names
    assert len(names) == 16
    return {name.name: (out / name, golden / "out" / name) for name in names}


def records(pair):
    return [read_stream(file).records.copy() for file in pair]


def assert_same(ours, theirs):
    assert (ours.dtype, len(ours)) == (theirs.dtype, len(theirs))
    assert len(ours)
    for name in set(ours.dtype.names) - {"source_ts"}:
        if ours[name].dtype.kind == "f":
            np.testing.assert_allclose(ours[name], theirs[name], 0, TOLERANCE, err_msg=name)
        else:
            np.testing.assert_array_equal(ours[name], theirs[name], name)


def timeless(file):
    return re.sub(rb"date: [-0-9]{10} [:0-9]{8}\n|source_ts: \d+\n", b"", file.read_bytes())


def test_preambles_are_falcons_to_the_byte(pairs):
    for ours, theirs in pairs.values():
        assert timeless(ours).split(b"\n...\n")[0] == timeless(theirs).split(b"\n...\n")[0]


def test_outputs_without_a_quirk_are_falcons(pairs):
    plain = [name for name in pairs if not re.search("slope|rebuf|burst.statistics", name)]
    assert len(plain) == 11
    for name in plain:
        assert_same(*records(pairs[name]))


def test_yaml_is_falcons_to_the_byte(pairs):
    for name, (ours, theirs) in pairs.items():
        if name.endswith(".yaml"):
            ours, theirs = timeless(ours), timeless(theirs)
            if "burst.statistics" in name:  # up to the packet that the lockout's quirk changes
                ours, theirs = (text[: text.index(b"1509000")] for text in (ours, theirs))
            assert ours == theirs


def test_falcons_slope_has_the_wrong_sign(pairs):
    ours, theirs = records(pairs["compact.1_slope.data.0.bin"])
    theirs["signal"] *= -1
    assert_same(ours, theirs)


def test_falcons_rebuffer_stamps_a_packet_with_the_input_that_ended_the_last(pairs):
    ours, theirs = records(pairs["full.4_rebuf.data.0.bin"])
    last_sample_before = np.maximum(15 * np.arange(len(theirs)) - 3, 0)
    np.testing.assert_array_equal(theirs["hardware_ts"], TIMES_US[last_sample_before // 4 * 4])
    theirs["hardware_ts"] = theirs["timestamps"][:, 0]
    assert_same(ours, theirs)


def burst_statistics(mua, quirks):
    """Falcon tests the bin after a detection, writes its row 5 times, and only then skips 4 bins.

    It also holds a full packet of rows back until the next row, so its last is never written.
    """
    burn_in, lockout, deviations = 60, 4, 3
    mean = deviation = previous = 0
    rows, locked = [], []
    for k, (timestamp, rate) in enumerate(mua[["hardware_ts", "MUA"]].tolist()):
        weight = 1 / burn_in + (k < burn_in) * (1 - 1 / burn_in) / (k + 1)
        if k >= burn_in:
            distance, threshold = abs(rate - mean), deviations * deviation
            copies = 1 if not quirks else 0 if k in locked else 1 + lockout * (k + 1 in locked)
            rows += [(timestamp, distance, threshold)] * copies
            if k in locked:
                continue
            if previous <= threshold < distance:
                locked = range(k + 1 + quirks, k + 1 + quirks + lockout)
            previous = distance
        mean = (1 - weight) * mean + weight * rate
        deviation = (1 - weight) * deviation + weight * abs(rate - mean)
    return np.array(rows[:-5] if quirks else rows)


def test_falcons_burst_lockout_begins_a_bin_late(pairs):
    mua = read_stream(pairs["full.2_mua.mua.0.bin"][1]).records
    names = [name for name in pairs if "burst.statistics" in name]
    assert len(names) == 3
    for name in names:
        for found, quirks in zip(records(pairs[name]), (False, True), strict=True):
            table = np.c_[found["timestamps"].ravel(), found["signal"].reshape(-1, 2)]
            np.testing.assert_allclose(table, burst_statistics(mua, quirks), 0, TOLERANCE)


def test_the_reader_agrees_with_plain_yaml_on_falcons_files(falcon):
    file = falcon / "golden/out/text/text.2_burst.statistics.0.yaml"
    items = yaml.safe_load(file.read_text().split("\n...\n")[1])
    signal = [item["data"]["signal"] for item in items]
    assert read_stream(file)["signal"].reshape(17, 10).tolist() == signal


def test_every_example_loads_or_has_a_real_mistake(falcon, tmp_path):
    filters = tmp_path / "tests/filters"
    for version in "v1.3", "legacy":
        for file in (falcon / version / "filters").rglob("*.filter"):
            copy = filters / file.relative_to(falcon / version / "filters")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    examples, refused = sorted(falcon.glob("*/graphs/**/*.yaml")), {}
    for example in examples:
        try:
            load_graph(example, {"repo": tmp_path, "filters": filters})
        except GraphError as error:
            refused[example.name] = str(error)
    assert len(examples) >= 37
    assert refused.keys() == REFUSED.keys(), refused
    for name, mistake in REFUSED.items():
        assert mistake in refused[name]
