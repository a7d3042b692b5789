import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikematch.collision.evidence import Spans, lags_between
from spikematch.collision.statistics import collision_nats, p_value, survival_nats
from spikematch.collision.trials import Count

TIMES = st.lists(st.integers(0, 60), max_size=12)
SPANS = st.lists(st.tuples(st.integers(0, 50), st.integers(0, 20)), max_size=6).map(
    lambda spans: np.array([(start, start + length) for start, length in spans], int).reshape(-1, 2)
)


@pytest.mark.parametrize("rate", [0.1, 0.5, 0.9])
def test_looking_after_every_trial_keeps_the_error_rate(rate):
    rng, fooled = np.random.default_rng(1), 0
    for _ in range(300):
        free, collision = np.cumsum(rng.random((2, 40)) < rate, axis=1)
        nats = [
            collision_nats(Count(free[n], n + 1), Count(collision[n], n + 1)) for n in range(40)
        ]
        fooled += p_value(max(nats)) <= 0.05
    assert fooled <= 0.05 * 300


def test_strays_do_not_pass_for_survival_however_often_one_looks():
    rng, fooled = np.random.default_rng(2), 0
    for _ in range(400):
        responses = np.cumsum(rng.random(30) < 0.2)
        nats = [survival_nats(Count(responses[n], n + 1), 0) for n in range(30)]
        fooled += p_value(max(nats)) <= 0.05
    assert fooled <= 0.05 * 400


def test_known_values():
    # Beta(4, 1) gives 5 of 5 the chance 4/9, and Beta(1, 8) gives 0 of 5 the chance 8/13.
    assert np.exp(collision_nats(Count(5, 5), Count(0, 5))) == pytest.approx(4 / 9 * 8 / 13 * 2**10)
    assert p_value(collision_nats(Count(0, 9), Count(9, 9))) == 1
    assert p_value(np.log(1000), tests=20) == pytest.approx(0.02)


@given(SPANS, SPANS)
def test_spans_equal_the_obvious_search(spans, asked):
    expected = [any(a <= end and b > start for a, b in spans) for start, end in asked]
    assert Spans(spans).touch(*asked.T).tolist() == expected


@given(TIMES, SPANS)
def test_lags_equal_the_obvious_search(times, windows):
    times = sorted(times)
    expected = [(i, t - a) for i, (a, b) in enumerate(windows) for t in times if a < t <= b]
    assert list(zip(*lags_between(np.array(times, int), *windows.T), strict=True)) == expected
