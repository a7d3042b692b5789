"""SpikeBit's files in, and spike times out."""

import csv
import json
from contextlib import closing

import h5py
import numpy as np
import pynapple
import pynwb
import pytest
from nwbinspector import Importance, inspect_nwbfile

from spikematch.errors import SpikematchError, SpikematchWarning
from spikematch.store import encode, excerpt, nwb, open_store, reader, spikebit_files
from spikematch.store.exporting import export_store
from spikematch.store.roster import System
from spikematch.store.spikebit_files import import_spikebit
from spikematch.store.writer import StoreWriter
from store.store_rig import numbered

ORIGIN_US = 60_000_000
NAMES = {0: "=a/TT1,µ", 1: "=a/TT1.2", 40: "=a/40", 64: "b/0", 95: "b/31"}
LFP = np.arange(600, dtype=np.float32).reshape(-1, 2)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in reader, spikebit_files, nwb:
        monkeypatch.setattr(module, "BLOCK_BYTES", 400)
    monkeypatch.setattr(excerpt, "PIECE_WORDS", 40)


def spikebit_file(path, sessions, bins, columns=100):
    with h5py.File(path, "w") as file:
        for number, rows in sessions.items():
            group = file.create_group(f"session{number}")
            data = group.create_dataset("ePhysData", (rows.shape[1], columns), "u4")
            data[:, : min(columns, len(rows))] = rows[:columns].T
            group.create_dataset("timeData", (1, 10_000), "f4")[0, : len(rows) // bins] = 0.5
    return path


def test_an_import_keeps_each_systems_messages_and_marks_the_rest_missing(tmp_path, cli):
    long, short = numbered(0, 100, 3), numbered(7, 40, 3)
    short[-1] = 0
    spikebit_file(tmp_path / "old.h5", {10: long, 2: short, 11: short[:0]}, 20)
    assert "100 bins of 100ms" in cli("store", "import", "old.h5", "new.h5").stderr
    with open_store(tmp_path / "new.h5") as store:
        assert list(store.systems) == ["session2", "session10", "session11"]
        assert store.missing().sum(axis=0).tolist() == [60, 0, 100]
        np.testing.assert_array_equal(store.words(0, 40, "session2"), short)
        np.testing.assert_array_equal(store.words(system="session10"), long)
    with pytest.raises(SpikematchError, match="never overwritten"):
        import_spikebit(tmp_path / "old.h5", tmp_path / "new.h5")


def test_an_import_unscrambles_what_was_sent_time_major(tmp_path):
    rows = numbered(0, 120, 3)
    misread = np.concatenate([each.reshape(3, 4).T for each in np.split(rows, 30)])
    old = spikebit_file(tmp_path / "old.h5", {0: misread}, 4)
    with pytest.warns(SpikematchWarning, match="sent 120 bins, and SpikeBit kept 100"):
        import_spikebit(old, tmp_path / "new.h5", bin_us=500, bins=4, time_major=True)
    with open_store(tmp_path / "new.h5") as store:
        np.testing.assert_array_equal(store.words(), rows[:100])
        assert store.bin_us == 500


@pytest.mark.parametrize(
    ("sessions", "options", "cause"),
    [(0, {}, "not SpikeBit's"), (1, {}, "with --bin$"), (1, {"bin_us": 1, "bins": 3}, "least 4")],
)
def test_a_refused_import_leaves_nothing(tmp_path, sessions, options, cause):
    old = spikebit_file(
        tmp_path / "old.h5", dict.fromkeys(range(sessions), numbered(0, 8, 1)), 4, 30
    )
    with pytest.raises(SpikematchError, match=cause):
        import_spikebit(old, tmp_path / "new.h5", **options)
    assert list(tmp_path.iterdir()) == [old]


@pytest.fixture
def recorded(tmp_path):
    """A store in which b misses rows 100 to 150, and its spikes as (time, name)."""
    fired = np.random.default_rng(5).random((300, len(NAMES))) < 0.3
    fired[100:150, 3:] = False
    rows, owners = np.nonzero(fired)
    bits = np.array(list(NAMES))[owners]
    words, path = encode(1000 * rows, bits, (300, 3)), tmp_path / "spikes.h5"
    with closing(StoreWriter(path, metadata={"subject": "R7"}, origin_us=ORIGIN_US)) as writer:
        a, b = writer.add_system(System("=a", 2, 2)), writer.add_system(System("b", 1))
        writer.add_names(a, ["TT1,µ", "TT1.2", "silent"])
        writer.write(a, 0, words[:, :2])
        writer.write(b, 0, words[:100, 2:])
        writer.write(b, 150, words[150:, 2:])
        writer.write_lfp(a, 0, LFP)
        for time_us, bit in (90_000, 64), (20_000, 1), (5000, 0):
            writer.add_waveform(ORIGIN_US + time_us, bit, bit + np.eye(8, 2))
        writer.commit()
    with open_store(path) as store:
        yield store, [(ORIGIN_US + 1000 * r, NAMES[b]) for r, b in zip(rows, bits, strict=True)]


def test_csv_has_the_chosen_spikes_as_text(recorded, cli, tmp_path):
    chosen = "--neuron", "TT1,µ", "--neuron", "b/*", "--start", "60.0105s", "--end", "60.2s"
    cli("store", "export", "spikes.h5", "-o", "out.CSV", *chosen)
    cells = {"=a/TT1,µ": "'=a/TT1,µ", "b/0": "b/0", "b/31": "b/31"}
    wanted = [
        [str(t), cells[n]] for t, n in recorded[1] if n in cells and 60_010_500 <= t < 60_200_000
    ]
    lines = (tmp_path / "out.CSV").read_text("utf-8").splitlines()
    assert list(csv.reader(lines)) == [["time_us", "neuron"], *wanted]


def test_npz_has_every_spike_and_when_each_system_was_heard(recorded, tmp_path):
    store, spikes = recorded
    assert export_store(store, tmp_path / "out.npz") == len(spikes)
    with np.load(tmp_path / "out.npz") as out:
        assert list(zip(out["time_us"], out["names"][out["neuron"]], strict=True)) == spikes
        assert set(out["names"]) == {*NAMES.values(), "=a/silent"}
        assert ((out["observed_us"] - ORIGIN_US) // 1000).tolist() == [
            [0, 300],
            [0, 100],
            [150, 300],
        ]
        assert out["systems"][out["observed_system"]].tolist() == ["=a", "b", "b"]
        assert json.loads(out["metadata"].item()) == {"subject": "R7"}


def test_nwb_is_valid_and_opens_in_pynapple(recorded, tmp_path):
    (store, spikes), path = recorded, tmp_path / "out.nwb"
    export_store(store, path, start_us=ORIGIN_US + 10_000, metadata={"sex": "F", "room": 3})
    assert not pynwb.validate(path=path)
    assert not list(inspect_nwbfile(path, importance_threshold=Importance.BEST_PRACTICE_VIOLATION))
    loaded = pynapple.load_file(str(path))
    units, file = loaded["units"], loaded.nwb
    assert len(units) == 6
    for place, name in enumerate(units["unit_name"]):
        wanted = [t - ORIGIN_US for t, own in spikes if own == name and t >= ORIGIN_US + 10_000]
        assert units[place].times("us").round().tolist() == wanted
    assert file.units["obs_intervals"][5].tolist() == [[0.01, 0.1], [0.15, 0.3]]
    np.testing.assert_array_equal(loaded["lfp_0-=a"][:].values, LFP[10:])
    assert loaded["lfp_0-=a"].times()[0] == 0.01
    snapshots = file.processing["ecephys"]["waveforms_8x2"]
    assert (snapshots["time"][:].tolist(), snapshots["unit"].data[:].tolist()) == (
        [0.02, 0.09],
        [1, 4],
    )
    np.testing.assert_array_equal(snapshots["waveform"][1], 64 + np.eye(8, 2))
    assert (file.subject.subject_id, file.subject.sex) == ("R7", "F")
    assert json.loads(file.data_collection)["room"] == 3
    loaded.close()


def test_nwb_of_a_gap_is_valid(recorded, tmp_path):
    span = {"start_us": ORIGIN_US + 110_000, "end_us": ORIGIN_US + 120_000}
    for name, neuron in ("one.nwb", "b/0"), ("none.nwb", "b/*"):
        assert export_store(recorded[0], tmp_path / name, neurons=[neuron], **span) == 0
        assert not pynwb.validate(path=tmp_path / name)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("out.mat", {}, "names no format"),
        ("out.csv", {"neurons": ["TT9"]}, "no neuron"),
        ("out.csv", {"end_us": 1_000_000}, "from 60.000000s to 60.300000s"),
        ("absent/out.npz", {}, "cannot be made"),
        *(("out.nwb", {}, f"takes 2 {what}") for what in nwb.LIMITS),
    ],
)
def test_a_refused_export_leaves_nothing(recorded, tmp_path, monkeypatch, name, options, cause):
    monkeypatch.setitem(nwb.LIMITS, cause.removeprefix("takes 2 "), 2)
    with pytest.raises(SpikematchError, match=cause):
        export_store(recorded[0], tmp_path / name, **options)
    assert list(tmp_path.iterdir()) == [recorded[0].path]
