"""Encoding and queries, against a table of booleans."""

import subprocess
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine import native
from spikematch.errors import SpikematchError
from spikematch.store import Hit, Pattern, Query, decode, encode, load_queries, open_store, reader
from spikematch.store.roster import System
from spikematch.store.watching import Watch
from spikematch.store.writer import StoreWriter

SEEDS = st.integers(0, 2**32 - 1)


def packed(table):
    return np.packbits(table, axis=-1, bitorder="little").view("<u4")


def test_spikebits_own_example():
    rows = encode([0, 0, 1000, 2900, 2100], [0, 31, 33, 64, 64], (4, 3))
    assert rows.tolist() == [[0x80000001, 0, 0], [0, 2, 0], [0, 0, 1], [0, 0, 0]]


@given(SEEDS, st.integers(1, 300), st.integers(1, 9), st.integers(1, 5000), st.integers(-9, 2**50))
def test_spikes_come_back_at_the_starts_of_their_bins(seed, bins, words, bin_us, start_us):
    random = np.random.default_rng(seed)
    times_us, neurons = (
        random.integers(bins * bin_us, size=99),
        random.integers(32 * words, size=99),
    )
    table = np.zeros((bins, 32 * words), bool)
    table[times_us // bin_us, neurons] = True
    rows = encode(start_us + times_us, neurons, (bins, words), bin_us, start_us)
    np.testing.assert_array_equal(rows, packed(table))
    found_us, found = decode(rows, bin_us, start_us)
    np.testing.assert_array_equal([(found_us - start_us) / bin_us, found], np.nonzero(table))


@pytest.mark.parametrize(("time_us", "neuron"), [(-1, 0), (4000, 0), (0, 96), (0, -1), (np.nan, 0)])
def test_a_spike_that_does_not_fit_is_refused(time_us, neuron):
    with pytest.raises(SpikematchError, match=r"outside|finite"):
        encode([time_us], [neuron], (4, 3))


@given(SEEDS, st.integers(1, 6), st.integers(0, 12), st.integers(1, 150), st.booleans())
def test_overlaps(seed, length, bins, words, masked):
    random = np.random.default_rng(seed)
    data, pattern, mask = (random.random((n, 32 * words)) < 0.5 for n in (bins, length, 1))
    found = Pattern(packed(pattern), packed(mask) if masked else None).compare(packed(data))
    mask |= not masked
    windows = [data[first : first + length] & mask for first in range(bins - length + 1)]
    assert found.shared.tolist() == [np.sum(each & pattern) for each in windows]
    assert found.differences.tolist() == [np.sum(each != pattern & mask) for each in windows]


def slow_hits(query, table, pattern, mask, present):
    hits, free_us = [], 0
    for end in range(query.bins, len(table) + 1):
        window, wanted = table[end - query.bins : end] & mask, pattern & mask
        value = {
            "equal": np.sum(window != wanted),
            "mask": np.sum(window & wanted),
            "similar": np.sum(window & wanted) / max(1, np.sum(window | wanted)),
            "rate": window.sum() / query.bins,
        }[query.kind]
        goal = {"equal": 0, "mask": wanted.sum()}.get(query.kind)
        is_hit = value >= query.threshold if goal is None else value == goal
        if is_hit and present[end - query.bins : end].all() and 1000 * end >= free_us:
            hits.append(Hit("q", 1000 * end, value))
            free_us = 1000 * end + query.lockout_us
    return hits


@settings(max_examples=60)
@given(
    SEEDS, st.sampled_from(["equal", "mask", "similar", "rate"]), st.integers(1, 5), st.booleans()
)
def test_live_and_stored_hits_are_the_models(tmp_path_factory, seed, kind, length, like):
    random = np.random.default_rng(seed)
    table, pattern = random.random((120, 96)) < 0.1, random.random((length, 96)) < 0.2
    mask = random.random(96) < random.choice([0.2, 1])
    pattern[0, [3, 70]] = mask[[3, 70]] = True
    for start in 0, *random.integers(length, 110, 6):
        table[start : start + length] = pattern
    table[:length] = pattern
    query = Query(
        "q",
        kind,
        None if like or kind == "rate" else packed(pattern),
        0 if like and kind != "rate" else None,
        length,
        [f"a/{n}" if n < 32 else f"b/{n - 32}" for n in np.flatnonzero(mask)],
        {"similar": 0.5, "rate": 0.12 * mask.sum()}.get(kind),
        int(random.choice([0, 7000])),
    )
    path, present, pieces = tmp_path_factory.mktemp("store") / "s.h5", np.ones(120, bool), []
    with StoreWriter(path, origin_us=0) as writer:
        for system in map(writer.add_system, [System("a", 1), System("b", 2)]):
            cuts = [0, *sorted(random.choice(range(6, 119), 25, replace=False)), 120]
            for number, (first, last) in enumerate(pairwise(cuts)):
                if number and random.random() < 0.07:
                    present[first:last] = False
                    continue
                rows = packed(table)[first:last, system.columns].copy()
                writer.write(system, first, rows)
                pieces.append((system.name, int(first), rows))
        writer.commit()
        live = []
        watch = Watch(query, 1000, live.append)
        watch.settle(writer.systems, writer.stretch)
    for piece in sorted(pieces, key=lambda each: each[1] + (seed % 60 - 30) * (each[0] == "a")):
        watch.see(*piece)
    with open_store(path) as store, pytest.MonkeyPatch.context() as patch:
        patch.setattr(reader, "MAX_BLOCK_BINS", int(random.choice([3, 17, 999])))
        assert list(store.find(query)) == live == slow_hits(query, table, pattern, mask, present)
    assert live or kind == "rate"


QUERIES = """\
queries:
  together: {kind: mask, pattern: [TT1.1, box/TT2.10], line: 3}
  in turn:
    kind: similar
    pattern: [[TT1.1], [], [TT1.2, 17]]
    threshold: 0.8
    lockout: 1s
  again: {kind: equal, like: 12.5 s, bins: 10, neurons: box/*}
  saved: {kind: mask, pattern: rows.npy}
"""


def test_a_file_of_queries(tmp_path):
    np.save(tmp_path / "rows.npy", [[1, 2]])
    (path := tmp_path / "q.yaml").write_text(QUERIES, "utf-16")
    together, turn, again, saved = load_queries(path)
    assert (together.pattern, together.line) == ([["TT1.1", "box/TT2.10"]], 3)
    assert (turn.pattern, turn.bins, turn.lockout_us) == (
        [["TT1.1"], [], ["TT1.2", "17"]],
        3,
        10**6,
    )
    assert (again.like_us, again.bins, again.neurons) == (12_500_000, 10, ["box/*"])
    assert saved.pattern.tolist() == [[1, 2]]
    for old, new, cause in (
        ("threshold: 0.8", "threshold: 8", "line 3.*up to 1"),
        ("lockout", "lokout", "line 7.*'lockout'"),
        ("12.5 s", "12.5", "needs one of the units"),
        ("like: 12.5 s, ", "", "line 8.*pattern"),
        ("line: 3", "line: 32", "0 to 31"),
    ):
        path.write_text(QUERIES.replace(old, new))
        with pytest.raises(SpikematchError, match=cause):
            load_queries(path)


def test_every_small_shape_under_the_sanitizers(tmp_path):
    source = Path(__file__).with_name("shapes.c")
    subprocess.run([native.build(source, tmp_path / "shapes", folders=["store"])], check=True)
