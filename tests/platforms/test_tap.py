import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from engine.synthetic import marker_packets, marker_units
from runs.live_run import until
from runs.stepped_run import SteppedRun
from spikematch import SpikematchError, SpikematchWarning, runs
from spikematch.engine import linux
from spikematch.engine.native import ffi, lib
from spikematch.neuralynx import RawFile, RawWriter, build_packets, to_old_byte_order
from spikematch.runs import recorder

pytestmark = pytest.mark.live


def recorded(path):
    return np.concatenate(list(RawFile(path).blocks()))


@given(st.lists(st.sampled_from([32, 32, 32, 64, 512, "take"]), max_size=120))
def test_the_tap_is_a_queue_that_counts_what_it_has_no_room_for(actions):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(linux, "TAP_WORDS", 1024)
        patch.setattr(linux, "BLOCK_WORDS", 600)
        tap, queue, lost = linux.Tap(), [], 0
        for time_us, action in enumerate([*actions, "take"]):
            if action == "take":
                assert [row for block in tap.take() for row in block.tolist()] == queue
                queue = []
                continue
            packet = build_packets([time_us], np.arange(action)[None] + time_us)[0]
            lib.sm_tap_put(tap.pointer, ffi.from_buffer("uint32_t[]", packet))
            if sum(map(len, queue)) + len(packet) <= 1024:
                queue.append(packet.tolist())
            else:
                lost += 1
        assert tap.lost == lost


def test_a_subscriber_sees_the_matched_packets_while_it_is_subscribed(tmp_path):
    packets, seen = marker_packets(400), []
    with SteppedRun(marker_units(), tmp_path / "run") as run:
        run.send(packets[:100])
        unsubscribe = run.subscribe(seen.append)
        run.send(packets[100:200])
        run.send(packets[150:151])
        run.send(to_old_byte_order(packets[200:300]))
        unsubscribe()
        run.send(packets[300:])
    assert np.array_equal(np.concatenate(seen), packets[100:300])


def test_a_replay_shows_its_packets_too(tmp_path):
    packets, seen = marker_packets(3000), []
    with RawWriter(tmp_path / "a.nrd", 32, 32_000) as file:
        file.write(packets)
    runs.replay(tmp_path / "a.nrd", marker_units(), out=tmp_path / "run", subscriber=seen.append)
    assert np.array_equal(np.concatenate(seen), packets)


def test_a_full_tap_is_reported_and_stalls_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(linux, "TAP_WORDS", 1024)
    with SteppedRun(marker_units(), tmp_path / "run", record=True) as run:
        run.send(marker_packets(100, marks=[(90, 0)]), step=False)
        with pytest.warns(SpikematchWarning, match="fell behind"):
            run.step(0)
    summary = run.summary()
    assert (summary["matches"], summary["record"]["packets"], summary["tap_lost"]) == (1, 20, 80)


def test_a_stuck_disk_costs_packets_and_not_the_heartbeat(tmp_path, monkeypatch):
    freed, write = threading.Event(), RawWriter.write
    monkeypatch.setattr(RawWriter, "write", lambda *given: freed.wait(60) and write(*given))
    monkeypatch.setattr(recorder, "BACKLOG_BYTES", 200 * 9000)
    packets = marker_packets(10_000, marks=[(9900, 0)])
    with SteppedRun(marker_units(), tmp_path / "run", record=True) as run:
        with pytest.warns(SpikematchWarning, match="disk is too slow"):
            run.send(packets)
        assert (run.summary()["matches"], run.summary()["record"]["packets"]) == (1, 0)
        freed.set()
    assert (run.summary()["record"]["packets"], run.summary()["record"]["lost"]) == (9000, 1000)
    assert np.array_equal(recorded(run.folder / "raw.nrd"), packets[:9000])


def test_a_disk_that_fills_ends_the_recording_and_not_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "SYNC_BYTES", 1)
    packets = marker_packets(9000, marks=[(8900, 0)])
    with SteppedRun(marker_units(), tmp_path / "run", record=True) as run:
        monkeypatch.setattr(recorder, "RESERVE_BYTES", 2**62)

        def fill():
            run.send(packets)
            until(lambda: run.step(0) is None or run.summary()["record"]["error"])

        with pytest.warns(SpikematchWarning, match="recording has stopped.* is full"):
            fill()
    assert (run.summary()["matches"], run.summary()["log_error"]) == (1, None)
    assert "is full" in (run.folder / "events.csv").read_text()
    assert np.array_equal(recorded(run.folder / "raw.nrd"), packets[:100])
    with pytest.raises(SpikematchError, match="is full"):
        SteppedRun(marker_units(), tmp_path / "next", record=True).__enter__()
    assert not (tmp_path / "next").exists()
