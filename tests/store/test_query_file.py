"""Queries as people type them, and the example."""

from contextlib import closing
from pathlib import Path

import pytest

from spikematch.errors import SpikematchError
from spikematch.store import encode, load_queries
from spikematch.store.roster import System
from spikematch.store.writer import StoreWriter

EXAMPLE = Path(__file__).parents[2] / "examples" / "queries.yaml"


def test_the_example_hits_where_its_comments_say(tmp_path, cli):
    spikes = [(10, 0), (10, 32), (20, 0), (20, 32), (500, 0), (502, 1), (12_500, 1), (12_504, 33)]
    spikes += [(row, bit) for row in (900, 901, 902) for bit in (32, 33)]
    rows = encode([1000 * row for row, _ in spikes], [bit for _, bit in spikes], (12_600, 2))
    with closing(StoreWriter(tmp_path / "spikes.h5", origin_us=0)) as writer:
        for word, name in enumerate(["left", "right"]):
            system = writer.add_system(System(name, 1))
            writer.add_names(system, [f"TT{word + 1}.1", f"TT{word + 1}.2"])
            writer.write(system, 0, rows[:, word : word + 1])
        writer.commit()
    assert cli("store", "query", "spikes.h5", EXAMPLE).stdout.split() == [
        "query,time_us,value",
        "pair,11000,2.0",
        "sequence,503000,0.0",
        "replay,12510000,1.0",
        "burst,903000,1.5",
    ]


def typed(folder, query):
    (folder / "q.yaml").write_text(f"queries:\r\n  q: {{{query}}}\r\n", "utf-16")
    return load_queries(folder / "q.yaml")[0]


def test_names_stay_as_typed_and_a_clock_may_count_from_1970(tmp_path):
    assert typed(tmp_path, "kind: Mask, pattern: [1.10, no, '07 ']").pattern == [
        ["1.10", "no", "07"]
    ]
    assert typed(tmp_path, "kind: equal, like: 1797868800.000001s").like_us == 1797868800000001


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("kind: mask, pattern: a, line: 1.9", "line of q: 1.9 is not a whole number"),
        ("kind: mask, pattern: [a, b], bins: 2", "has 1 bins, not 2"),
        ("kind: equal, like: 12", "needs one of the units"),
        ("kind: rate, treshold: 1", "did you mean 'threshold'"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, query, cause):
    with pytest.raises(SpikematchError, match=f"line 2: .*{cause}"):
        typed(tmp_path, query)
