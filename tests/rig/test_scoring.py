import pytest

from spikematch import SpikematchError
from spikematch.rig import Score, read_times, score


def test_each_spike_excuses_one_match_of_its_own_unit():
    truth = {"a": [10_000, 20_000, 30_000, 40_000], "silent": [50_000]}
    matches = {"a": [10_300, 10_100, 19_900, 35_000, 50_100], "other": [30_100]}
    scores = score(truth, matches)
    assert scores["a"].delays_us.tolist() == [100, -100]
    assert (scores["a"].precision, scores["a"].recall, scores["a"].f1) == (0.4, 0.5, 4 / 9)
    assert (scores["silent"].f1, scores["silent"].median_delay_us) == (0, None)
    pooled = Score.pooled(scores.values())
    assert (pooled.precision, pooled.recall) == (2 / 6, 2 / 5)


def test_one_match_does_not_serve_two_spikes():
    assert score({"a": [0, 500]}, {"a": [600]})["a"].recall == 0.5


def test_the_window_includes_its_ends():
    found = score({"a": [100, 200, 300, 400]}, {"a": [95, 209, 294, 410]}, (-5, 9))
    assert found["a"].delays_us.tolist() == [-5, 9]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("comma", [",", ";", "\t", ", "])
def test_tables_however_they_were_saved(tmp_path, encoding, comma):
    text = "Unit,timestamp_us,score\r\nTT1.1,5,0\r\n\r\nTT1.2,6,0\r\nTT1.1,7,0\r\n,,\r\n"
    (tmp_path / "a.csv").write_bytes(text.replace(",", comma).encode(encoding))
    times = read_times(tmp_path / "a.csv")
    assert {unit: list(values) for unit, values in times.items()} == {"TT1.1": [5, 7], "TT1.2": [6]}


@pytest.mark.parametrize(
    "text", ["", "time,unit\n", "timestamp_us,unit\n5,\n", "timestamp_us,unit\n4.29E+09,a\n"]
)
def test_other_tables_are_refused(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(SpikematchError, match="timestamp_us"):
        read_times(tmp_path / "a.csv")
