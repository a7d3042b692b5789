"""What the bench reports. How long anything takes is never asserted."""

import json
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikematch import SpikematchError
from spikematch.bench import Spread, live, plot_bench, run_bench
from spikematch.bench.trial import Trial
from spikematch.cli.bench_tables import print_results
from spikematch.engine.baselines import Thesis
from spikematch.units import Band, EnvelopeSite, Unit

pytestmark = pytest.mark.live


@pytest.fixture(scope="module")
def results():
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("the live experiments need two cores")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(live, "BUSY_PROGRAMS", (1,))
        patch.setattr(live, "SIZES", ((64, 8), (512, 512)))
        return json.loads(json.dumps(run_bench(duration_us=400_000)))


@given(st.integers(0, 2**32), st.integers(20, 32))
@settings(max_examples=25)
def test_the_plain_c_is_algorithm_1(seed, inside):
    rng = np.random.default_rng(seed)
    counts, lows = rng.integers(-10, 10, (300, 4)), rng.integers(-12, -6, (2, 3, 32, 1))
    sites = [
        EnvelopeSite(
            "S",
            (channel,),
            tuple(Unit(f"S.{i}", Band(low, low + 19)) for i, low in enumerate(own)),
            threshold=32 + inside,
        )
        for channel, own in zip((3, 1), lows, strict=True)
    ]
    expected = 0
    for channel, own in zip((3, 1), lows[..., 0], strict=True):
        window = []
        for count in counts[:, channel]:
            window = [*window[-31:], count]
            if len(window) == 32 and ((own < window) & (window < own + 19)).sum(1).max() >= inside:
                expected, window = expected + 1, []
    assert Thesis(sites).count_matches(counts) == expected


def test_a_false_pulse_has_no_wait():
    times_us = np.array([[1.0, 1, 1], [2, 2, 2], [4, 4, 40]])
    trial = Trial(["A", "B", "A"], np.array([1100, 1100, 9050]), *times_us)
    stages = trial.stages({"A": np.array([1000, 9000]), "B": np.array([5000])})
    assert stages["wait"] == Spread.of([100, 50])
    assert stages["peak_to_pulse"] == Spread.of([107, 93])
    assert stages["packet_to_pulse"].count == 3


def test_a_spread():
    assert Spread.of(np.arange(101)) == Spread(101, 50, 90, 99, 100, 29.15)
    assert Spread.of([]).median is None


def test_the_waits_are_those_of_the_two_algorithms(results):
    ours, thesis = (results["latency"][name] for name in ("spikematch", "thesis"))
    assert 0 < ours["wait"]["median"] < 150
    assert 650 < thesis["wait"]["median"] <= 770  # its window ends 24 samples after the peak
    assert ours["peak_to_pulse"]["count"] > 0.7 * results["latency"]["spikes"]
    assert all(ours[stage]["median"] > 0 for stage in ("input", "processing", "output"))
    assert results["latency"]["floor"]["count"] > 100


def test_only_the_electrode_with_the_templates_triggers(results):
    for row in results["channels"]["rows"]:
        assert row["pulses"][row["templates_on"]] == sum(row["pulses"].values()) > 10


def test_every_scheduler_and_size_is_tried(results):
    schedulers, sizes = results["schedulers"]["rows"], results["scaling"]["rows"]
    assert [row["scheduler"] for row in schedulers] == ["fifo", "rr", "default"]
    assert [(row["channels"], row["units"]) for row in sizes] == [(64, 12), (512, 768)]
    assert all(row["packet_to_pulse"]["count"] for row in schedulers + sizes)


def test_each_graph_answers_the_square_wave(results):
    for row in results["graphs"]["rows"]:
        assert 0.3 < row["packet_to_pulse"]["count"] / results["graphs"]["edges"] <= 1


def test_a_higher_threshold_is_more_specific(results):
    loosest, *_, strictest = results["threshold"]["rows"]
    assert loosest["specificity"] < 0.5 < 0.9 < strictest["specificity"]
    assert loosest["sensitivity"] > strictest["sensitivity"] > 0.5


def test_both_kernels_do_the_same_job(results):
    ours, plain = (results["kernel"][name]["matches"] for name in ("spikematch", "thesis"))
    assert ours == pytest.approx(plain, rel=0.03)
    assert ours > 100


def test_all_is_printed_and_drawn(results, capsys, tmp_path):
    print_results(results)
    assert "Figure 12" in capsys.readouterr().out
    plot_bench(results, tmp_path / "bench.svg")
    assert "Replay of 32 channels" in (tmp_path / "bench.svg").read_text()


def test_the_command(cli):
    printed = json.loads(cli("bench", "--only", "Kernel", "--duration", "200ms", "--json").stdout)
    assert set(printed) == {"version", "simulated", "machine", "kernel"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"experiments": ["latncy"]}, "latency"),
        ({"duration_us": 10**9}, "200ms to 30s"),
        ({"cpu": 4000}, "no CPU 4000"),
    ],
)
def test_mistakes_are_refused(options, message):
    with pytest.raises(SpikematchError, match=message):
        run_bench(**options)
