"""Systems, listeners and readers against a real server, on loopback."""

import json
import resource
import shutil
import socket
import time
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest

from spikematch.errors import SpikematchError
from spikematch.store import Hit, Listener, Query, Sender, StoreServer, open_store, protocol
from spikematch.store.protocol import HEADER, Kind
from store.store_rig import numbered, serving, until

ANYWHERE = "127.0.0.1", 0
KEY = b"sixteen bytes or more"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "spikes.h5"


def test_plain_h5py_reads_systems_side_by_side_on_one_clock(path):
    with StoreServer(path, ANYWHERE, bin_us=500, metadata={"rat": "µ7"}) as server:
        with (
            Sender(server.address, "a", 40, lfp_channels=2) as a,
            Sender(server.address, "b", 96, bin_us=500) as b,
        ):
            assert a.bits(["TT1.1", "TT1.2", "TT1.1"]).tolist() == [0, 1, 0]
            a.send_spikes([60_000_100, 60_001_700], [0, 1], 60_001_600)
            a.flush()
            a.send_spikes([], [], 60_002_000)
            a.skip_to(60_003_000)
            a.send_spikes([60_003_000], [33], 60_003_500)
            a.send_lfp(60_001_000, [[1, 2], [3, 4]])
            a.send_waveform(60_000_000, 1, np.eye(3, 2))
            b.send(119_999, numbered(0, 3, 3))
            b.send_waveform(7, 5, [9])
        assert a.report() | {"sent": 5, "acknowledged": 5, "waiting": 0} == a.report()
    with h5py.File(path) as file:
        assert (file["spikes"].dtype, file["spikes"].shape) == (np.uint32, (10_007, 5))
        assert (file.attrs["bin_us"], file["origin_us"][0]) == (500, 55_000_000)
        assert json.loads(file.attrs["metadata"]) == {"rat": "µ7"}
        assert file["neurons"][:].tolist() == [(0, b"TT1.1"), (1, b"TT1.2")]
        assert file["spikes"][9999:, :2].T.tolist() == [[0, 1, 0, 0, 2, 0, 0, 0], [0] * 7 + [2]]
        np.testing.assert_array_equal(file["spikes"][9999:10_002, 2:], numbered(0, 3, 3))
        assert file["missing"][9998:].T.tolist() == [
            [1, 1, 0, 0, 0, 0, 1, 1, 0],
            [1, 0, 0, 0] + [1] * 5,
        ]
        assert not file["spikes"][:9999].any()
    with open_store(path) as store:
        [(times_us, bits)] = store.spikes(neurons=["a/*"])
        assert times_us.tolist() == [60_000_000, 60_001_500, 60_003_000]
        assert store.systems.names(bits) == ["a/TT1.1", "a/TT1.2", "a/33"]
        np.testing.assert_array_equal(store.lfp("a", 5000), [[np.nan] * 2, [1, 2], [3, 4]])
        snapshots = {bit: (time_us, values.tolist()) for time_us, bit, values in store.waveforms()}
        assert snapshots == {1: (60_000_000, np.eye(3, 2).tolist()), 69: (7, [[9]])}


def test_version_1_opens_whole_and_goes_on(path):
    shutil.copy(Path(__file__).with_name("store-version-1.h5"), path)
    with open_store(path) as store:
        assert (store.bin_us, store.origin_us, store.metadata) == (2000, 4000, {"rat": "7"})
        assert store.words().tolist() == [[0, 0], [1, 2]]
        assert store.missing().tolist() == [[True], [False]]
        assert store.systems.names([0]) == ["box/TT1.1"]
    with StoreServer(path, ANYWHERE) as server, Sender(server.address, "box", 64) as box:
        assert box.stored_until_us == 8000
        assert box.bits(["new", "TT1.1"]).tolist() == [1, 0]
        with pytest.raises(SpikematchError, match="cannot go back"):
            box.send(3, [[1, 1]])
        with pytest.raises(SpikematchError, match="no room"):
            box.bits(map(str, range(63)))


def test_all_that_was_acknowledged_outlasts_kills_and_the_rest_is_sent_again(path):
    random, words, sent, sender, port = np.random.default_rng(0), 700, 0, None, 0
    for _ in range(4):
        with serving(path, "--port", port) as server:
            port = server.address[1]
            sender = sender or Sender(server.address, "a", 32 * words, buffer_bytes=1 << 30)
            goal = sender.report()["acknowledged"] + 300
            while sender.report()["acknowledged"] < goal or random.random() < 0.95:
                sender.send(sent, numbered(sent, 30, words))
                sender.send_waveform(sent, 0, [1])
                sent += 30
                time.sleep(0.003)
            server.kill()
            server.wait()
        with open_store(path) as store:
            bins = sender.report()["acknowledged"]
            assert bins <= store.bins
            np.testing.assert_array_equal(store.words(0, bins), numbered(0, bins, words))
    with serving(path, "--port", port) as server:
        sender.flush()
        with sender, open_store(path) as store:  # while it is written
            sender.send(sent, numbered(sent, 1, words))
            sender.flush()
            assert store.bins == sent
            store.refresh()
            np.testing.assert_array_equal(store.words(), numbered(0, sent + 1, words))
            assert [each[0] for each in store.waveforms()] == list(range(0, sent, 30))
        server.terminate()
        assert "error" not in server.communicate()[1]
    assert (server.returncode, sender.report()["reconnections"]) == (0, 4)
    with h5py.File(path) as file:
        assert not file["missing"][:].any()


@pytest.mark.parametrize("warned", [True, False])
def test_all_that_was_acknowledged_outlasts_a_full_disk(tmp_path, tool, warned):
    """A small disk says that it is nearly full; a limit on the file's size fails in mid-write."""
    (disk := tmp_path / "disk").mkdir()
    script = (
        'mount -t tmpfs -o size=12m none "$0"; "$@"; status=$?; cp "$0/s.h5" "$0/.."; exit $status'
    )
    how = {"before": [tool("unshare"), "-rm", "sh", "-c", script, disk]}
    if not warned:
        how = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (6_000_000,) * 2)}
    with serving(disk / "s.h5", **how) as server:
        with closing(Sender(server.address, "a", 32_000, patient=False)) as sender:
            for first in range(0, 20_000, 50):
                sender.send(first, numbered(first, 50, 1000))
                if server.poll() is None and first % 200 == 0:
                    until(lambda: not sender.report()["waiting"] or server.poll() is not None)
        said = server.stderr.read()
    assert server.returncode == 1
    assert said.splitlines()[-1].endswith("all that was acknowledged is in the file")
    assert "Traceback" not in said
    assert ("is full" if warned else "cannot be written") in sender.report()["trouble"]
    bins, path = sender.report()["acknowledged"], (tmp_path if warned else disk) / "s.h5"
    for _ in "as it was left", "after it was served again":
        with open_store(path) as store:
            assert 1000 < bins <= store.bins
            np.testing.assert_array_equal(store.words(0, bins), numbered(0, bins, 1000))
        with StoreServer(path, ANYWHERE):
            pass


def test_an_impatient_sender_drops_what_it_cannot_keep_and_that_stays_missing(path):
    with StoreServer(path, ANYWHERE) as server:
        sender = Sender(server.address, "a", 3200, patient=False, buffer_bytes=8000)
    for first in range(0, 50, 10):
        sender.send(first, numbered(first, 10, 100))
    with StoreServer(path, server.address), closing(sender):
        sender.flush()
        sender.send(50, numbered(50, 1, 100))
    assert sender.report()["dropped"] == 30
    with open_store(path) as store:
        assert np.flatnonzero(store.missing()).tolist() == list(range(20, 50))


def test_a_listener_hears_a_pattern_across_systems(path, cli):
    queries = [
        Query("both", "mask", [["a/x"], ["y"]]),
        Query("=busy", "rate", bins=2, threshold=16, neurons=["b/*"]),
        Query("again", "equal", like_us=0, bins=2),
    ]
    with StoreServer(path, ANYWHERE, key=KEY) as server:
        listener = Listener(server.address, queries, key=KEY)
        assert listener.waiting.keys() == {"both", "=busy", "again"}
        a, b = (Sender(server.address, name, 32, key=KEY) for name in "ab")
        with listener, a, b:
            a.bits(["x"]), b.bits(["y"])
            a.send(0, [[4], [0]]), b.send(0, [[0], [8]])
            until(lambda: not listener.waiting)
            a.send(2, [[1], [0], [4], [0], [1]])
            b.send(2, [[0], [1], [0], [8], [2**32 - 1]])
            b.send(8, [[1]]), a.send(8, [[0]])  # it would complete a pattern, but for the gap
            heard = set()
            until(lambda: heard.update(listener.hits()) or len(heard) >= 3)
            a.flush(), b.flush()
            heard.update(listener.hits(0.1))
            with pytest.raises(SpikematchError, match="no spike"):
                Listener(server.address, [Query("always", "mask", [[]])], key=KEY)
    assert heard == {Hit("both", 4000, 2), Hit("again", 6000, 0), Hit("=busy", 7000, 16.5)}
    path.with_name("q.yaml").write_text("queries: {=busy: {kind: rate, bins: 2, threshold: 16}}")
    assert cli("store", "query", path, "q.yaml").stdout == "query,time_us,value\n'=busy,7000,17.0\n"
    described = json.loads(cli("store", "info", path, "--json").stdout)
    assert (described["hits"], described["systems"]["b"]["missing"]) == (3, 1)


def test_refusals(path, cli):
    assert "--key" in cli("store", "serve", path, "--address", "0.0.0.0", ok=False).stderr
    assert not path.exists()
    with StoreServer(path, ANYWHERE, key=KEY) as server:
        assert "another program" in cli("store", "serve", path, "--port", 0, ok=False).stderr
        for key in None, KEY.upper():
            with pytest.raises(SpikematchError, match="keys differ"):
                Sender(server.address, "a", 32, key=key)
        with Sender(server.address, "a", 32, key=KEY) as first:
            first.send(10**7, [[1]])
            with pytest.raises(SpikematchError, match="connected already"):
                Sender(server.address, "a", 32, key=KEY)
        with pytest.raises(SpikematchError, match="1000 µs"):
            Sender(server.address, "b", 32, key=KEY, bin_us=2000)
        for name, bin in ("early", 0), ("wild", 10**12):
            sender = Sender(server.address, name, 32, key=KEY)
            with pytest.raises(SpikematchError, match="one clock"), sender:
                sender.send(bin, [[1]])
        with pytest.raises(SpikematchError, match="32 neurons"):
            Sender(server.address, "a", 64, key=KEY)
    assert (
        "bin_us 1000" in cli("store", "serve", path, "--bin", "2ms", "--port", 0, ok=False).stderr
    )
    (other := path.with_name("notes.h5")).write_text("not a store")
    assert "cannot be opened" in cli("store", "serve", other, "--port", 0, ok=False).stderr
    assert other.read_text() == "not a store"


@pytest.mark.parametrize(
    "message",
    [
        HEADER.pack(Kind.BINS, 6, 1, 0) + bytes(6),
        HEADER.pack(Kind.BINS, 2**31, 1, 0),
        HEADER.pack(Kind.BINS, 4, 2, 0) + bytes(4),
        HEADER.pack(Kind.BINS, 4, 1, -1) + bytes(4),
        HEADER.pack(Kind.NAMES, 3, 1, 0) + b"[1]",
        HEADER.pack(Kind.LFP, 4, 1, 0) + bytes(4),
        HEADER.pack(Kind.WAVEFORM, 4, 1, 0) + bytes(4),
        HEADER.pack(99, 0, 1, 0),
    ],
    ids=range(8),
)
def test_a_malformed_message_ends_only_its_connection(path, message):
    with StoreServer(path, ANYWHERE) as server:
        socket.create_connection(server.address).close()
        link, _ = protocol.connect(server.address, None, {"system": "x", "words": 1, "session": 1})
        with link.socket:
            link.socket.sendall(message)
            assert link.header().kind == Kind.ERROR
        with Sender(server.address, "good", 32) as sender:
            sender.send(0, [[5]])
    with open_store(path) as store:
        assert store.words().tolist() == [[0, 5]]
