"""A box and a store on loopback."""

import socket
import threading
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

from engine.synthetic import MARK, marker_packets, marker_units
from runs.live_run import LiveRun, rows
from runs.stepped_run import SteppedRun
from spikematch import SpikematchError, SpikematchWarning, control, runs
from spikematch.engine.rules import Route
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets, packet_timestamps
from spikematch.store import Hit, Sender, StoreServer, open_store
from spikematch.store.box import Box
from spikematch.store.box_options import StoreOptions
from spikematch.units import save_units
from store.store_rig import until

pytestmark = pytest.mark.live
QUERIES = "queries:\n  both: {kind: mask, pattern: [box/M.0, box/M.1], line: 2}\n"


class SteppedBox(SteppedRun, Box):
    def __init__(self, units, out, address, ttl=None, blanking=None, **store):
        rules = runs.GuardRules(
            runs.LineRules(min_interval_us=0),
            max_lateness_us=10**7,
            stream_timeout_us=10**8,
            host_timeout_us=10**8,
            blanking=blanking or runs.BlankingRules(),
        )
        live = runs.LiveOptions(("127.0.0.1", 0), ttl, scheduler="default", wait="block")
        options = StoreOptions(address, "box", **store)
        Box.__init__(self, units, runs.Settings(rules=rules, live=live), out, store=options)
        self.sent = 0


@pytest.fixture
def file(tmp_path):
    return tmp_path / "store.h5"


@contextmanager
def boxed(file, units=(0, 1), **options):
    with (
        StoreServer(file, ("127.0.0.1", 0), origin_us=0) as server,
        SteppedBox(marker_units(units), file.parent / "run", server.address, **options) as box,
    ):
        until(lambda: server.aligner.connected and box._client.sender)
        yield box


def stored(file):
    """The spikes as (ms, name), and the stretches of ms that are not missing."""
    with open_store(file) as store:
        spikes = [
            (time_us // 1000, name)
            for times_us, bits in store.spikes()
            for time_us, name in zip(times_us.tolist(), store.systems.names(bits), strict=True)
        ]
        edges = np.flatnonzero(np.diff(np.r_[True, store.missing()[:, 0], True]))
        return spikes, (store.origin_us // 1000 + edges).reshape(-1, 2).tolist()


def test_what_was_not_watched_is_missing_and_a_restarted_clock_goes_on(file):
    packets = marker_packets(3200, [(320, 0), (351, 1), (2000, 1)], start_us=70_000_000)
    with boxed(file) as box:
        box.send(np.delete(packets, 1000, 0))
        with pytest.warns(SpikematchWarning, match="--store-shift 2min"):
            box.send(marker_packets(640, [(320, 0)]))
    spikes, watched = stored(file)
    assert spikes == [
        (70_010, "box/M.0"),
        (70_010, "box/M.1"),
        (70_062, "box/M.1"),
        (121_010, "box/M.0"),
    ]
    assert watched == [[70_002, 70_030], [70_034, 70_098], [121_002, 121_018]]
    told = box.summary()["store"]
    assert (told["sent"], told["acknowledged"], told["dropped"]) == (108, 108, 0)


def test_lost_events_leave_their_bins_missing(file, monkeypatch):
    packets = marker_packets(1600, [(200, 0), (650, 0), (1400, 0)])
    with boxed(file) as box:
        box.send(packets[:600])
        box.send(packets[600:700], step=False)
        assert len(box._platform.poll()) == 1
        status = box._platform.status
        monkeypatch.setattr(box._platform, "status", lambda: replace(status(), events_lost=1))
        box.send(packets[700:])
    spikes, watched = stored(file)
    assert spikes == [(1006, "box/M.0"), (1043, "box/M.0")]
    assert watched == [[1002, 1017], [1031, 1048]]


def test_a_blank_and_too_few_channels_are_missing(file):
    packets = marker_packets(1920, channels=64)
    packets = build_packets(
        packet_timestamps(packets), np.zeros((1920, 64), int), np.arange(1920) // 320 == 1
    )
    with boxed(file, (40,), blanking=runs.BlankingRules(ttl_mask=1)) as box:
        box.send(packets)
        box.send(marker_packets(640, start_us=1_060_000))
    assert stored(file)[1] == [[1002, 1009], [1021, 1058]]


def test_an_upload_takes_reserved_bits_and_never_an_old_one(file):
    def upload(units):
        errors = []

        def ask():
            try:
                control.activate(units)
            except SpikematchError as error:
                errors.append(str(error))

        (thread := threading.Thread(target=ask)).start()
        while thread.is_alive():
            box.step(0.01)
        return errors

    packets, later = marker_packets(1280, [(320, 0), (960, 0), (992, 2)]), marker_units((0, 1, 2))
    with boxed(file, neurons=32) as box:
        box.send(packets[:640])
        assert not upload(replace(later, sites=later.sites[2:]))
        assert "33 units do not fit" in upload(marker_units([0] * 33))[0]
        box.send(packets[640:])
    assert stored(file) == ([(1010, "box/M.0"), (1031, "box/M.2")], [[1002, 1018], [1021, 1038]])
    with open_store(file) as store:
        assert store.systems["box"].names == {"M.0": 0, "M.1": 1, "M.2": 2}


def test_lfp_is_on_time_and_not_aliased_and_waveforms_are_cut_at_the_peak(file):
    times_us = packet_timestamps(marker_packets(8000))
    counts = np.zeros((8000, 32), np.int32)
    for channel, hz in (5, 40), (6, 280), (7, 520), (8, 3010):
        counts[:, channel] = np.rint(500 / RAW_MICROVOLTS * np.sin(2e-6 * np.pi * hz * times_us))
    counts[:, 0] = 640
    counts[[1090, 2000, 4100], 0] += MARK, 2 * MARK, MARK
    with boxed(file, lfp=[6, 5, 7, 8], waveforms_us=100_000) as box:
        box.send(np.delete(build_packets(times_us, counts), 4800, 0))
    with open_store(file) as store:
        lfp, snapshots = store.lfp("box"), list(store.waveforms())
    known = np.flatnonzero(~np.isnan(lfp[:, 0]))
    assert known.tolist() == [*range(1012, 1138), *range(1163, 1238)]
    wanted = 500 * np.sin(2e-3 * np.pi * np.outer(known, [280, 40, 0, 0]))
    assert np.abs(lfp[known] - wanted).max() < 1
    assert [each[:2] for each in snapshots] == [(times_us[1090], 0), (times_us[4100], 0)]
    for (*_, microvolts), size in zip(snapshots, [1.5, 1], strict=True):
        assert microvolts[:, 0].tolist() == [0] * 24 + [size * MARK * RAW_MICROVOLTS] + [0] * 31


@pytest.fixture
def querying(file):
    (file.parent / "queries.yaml").write_text(QUERIES)
    with socket.socket(type=socket.SOCK_DGRAM) as stimulator:
        stimulator.bind(("127.0.0.1", 0))
        ttl = f"udp:127.0.0.1:{stimulator.getsockname()[1]}"
        options = {"queries_file": file.parent / "queries.yaml", "max_lateness_us": 1_000_000}
        with boxed(file, ttl=ttl, **options) as box:
            until(lambda: not box.summary()["store"]["queries_waiting"])
            box.stimulator = stimulator
            yield box


def outcomes(box):
    tables = [rows(box.folder / name) for name in ("pulses.csv", "refusals.csv")]
    return [(row["unit"], row["line"], row.get("reason")) for table in tables for row in table]


def test_a_hit_pulses_its_line_within_a_step_and_only_while_armed(querying):
    box, packets = querying, marker_packets(700, [(100, 0), (101, 1), (450, 0), (451, 1)])
    box.send(packets[:300])
    until(lambda: box.step(0.01) is None or box.summary()["store"]["hits"]["both"])
    box.arm()
    box.send(packets[300:600], step=False)

    def amplify():
        """The stimulus waits for a packet, and the step lasts until there is a pulse."""
        box.stimulator.settimeout(0.005)
        for packet in packets[600:]:
            box.amplifier.sendto(packet.tobytes(), box.granted.listen)
            try:
                return pulses.append(box.stimulator.recv(256))
            except TimeoutError:
                pass

    pulses = []
    (thread := threading.Thread(target=amplify)).start()
    box.step(0.6)
    thread.join()
    assert len(pulses) == 1
    assert outcomes(box) == [("both", "2", None)]
    assert box.summary()["store"]["hits"] == {"both": 2}


def test_hits_that_are_late_early_or_from_before_arming_are_refused(querying):
    box, packets = querying, marker_packets(400, start_us=5_000_000)
    box.send(packets[:200])
    box.arm()
    box.send(packets[200:300])
    for time_us in 4_009_000, 5_006_000, 5_010_000:
        box._reflex._hear(Hit("both", time_us, 2))
    box.step(0)
    box.send(packets[300:])
    assert outcomes(box) == [("both", "2", why) for why in ("late", "before_arming", "future")]
    assert (box.summary()["refusals"], box.summary()["pulses"]) == (3, 0)


@pytest.mark.parametrize(
    ("age_us", "reason"), [(5000, None), (500_001, "late"), (-(10**9), "late")]
)
def test_the_engine_judges_a_cause_again_at_the_pulse(querying, age_us, reason):
    box, packets = querying, marker_packets(101, start_us=5_000_000)
    box.arm()
    box.send(packets[:100])
    cause_us = int(packet_timestamps(packets[100])) - age_us
    box._platform.stimulate(Route(), (cause_us, 500_000))
    box.send(packets[100:])
    assert outcomes(box) == [("", "0", reason)]


def test_a_store_that_comes_late_gets_everything(file):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = held.getsockname()
        with SteppedBox(marker_units(), file.parent / "run", address) as box:
            until(lambda: box.summary()["store"]["trouble"])
            with pytest.warns(SpikematchWarning, match="cannot be reached") as said:
                box.send(marker_packets(640, [(320, 0)]))
            held.close()
            with StoreServer(file, address):
                until(lambda: box.summary()["store"]["acknowledged"] == 16)
    assert len(said) == 1
    assert stored(file) == ([(1010, "box/M.0")], [[1002, 1018]])


def test_times_that_the_store_has_are_dropped_and_counted(file):
    with StoreServer(file, ("127.0.0.1", 0)) as server:
        with Sender(server.address, "box", 1024) as earlier:
            earlier.send(1009, np.zeros((1, 32), np.uint32))
        until(lambda: not server.aligner.connected)
        with (
            pytest.warns(SpikematchWarning),
            SteppedBox(marker_units(), file.parent / "run", server.address) as box,
        ):
            box.send(marker_packets(640, [(160, 0), (480, 0)]))
    told = box.summary()["store"]
    assert (told["sent"], told["acknowledged"], told["dropped"]) == (16, 8, 8)
    assert stored(file)[0] == [(1015, "box/M.0")]


def test_the_folder_holds_no_key_and_can_be_replayed_and_run_again(tmp_path, file, cli):
    key = "a key of some length"
    (tmp_path / "key").write_text(key)
    (tmp_path / "queries.yaml").write_text(QUERIES)
    save_units(marker_units((0, 1)), tmp_path / "units.yaml")
    with StoreServer(file, ("127.0.0.1", 0), key=key.encode()) as server:
        options = ["--templates", "units.yaml", "--record", "--store-name", "box"]
        options += ["--store", "{}:{}".format(*server.address), "--store-key", "key"]
        options += ["--store-queries", "queries.yaml", "--store-lfp", "3,0-1"]
        with LiveRun(tmp_path / "run", *options, cwd=tmp_path) as live:
            live.send(marker_packets(640, [(320, 0)]))
            assert live.end()["store"]["acknowledged"] == 16
        again = cli(
            "run", "--settings", "run/settings.yaml", "--out", "again", "--duration", "50ms"
        )
    assert "0 sent, 0 acknowledged, 0 dropped" in again.stdout
    first, second = ((tmp_path / each / "settings.yaml").read_text() for each in ("run", "again"))
    assert first.replace("duration: '0'", "duration: 50ms") == second
    assert not any(key.encode() in each.read_bytes() for each in live.folder.iterdir())
    repeated = runs.repeat(live.folder, tmp_path / "repeat")
    assert (repeated["repeats"]["same"], repeated["matches"], repeated["pulses"]) == (True, 1, 0)
