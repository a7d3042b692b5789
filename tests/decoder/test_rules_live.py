"""The decoder's events reach a line only through the guard."""

import csv

import pytest

from decoder.rule_rig import captured
from decoder.rule_scenes import burst, decoding, stretch
from spikematch.graph import GraphRun, RunOptions

pytestmark = [pytest.mark.live, pytest.mark.filterwarnings("ignore:armed with no --ttl")]


def run(graph, out, arm, max_lateness_us):
    options = RunOptions(scheduler="default", wait="block", max_lateness_us=max_lateness_us)
    with GraphRun(graph, options, out, arm=arm, control=False) as running:
        while not (running.finished and captured(graph).events.times):
            running.step()
        pulses = running.status().pulses
    with (out / "refusals.csv").open() as file:
        return pulses, [row["reason"] for row in csv.DictReader(file)]


@pytest.mark.parametrize(("arm", "outcome"), [(True, (1, [])), (False, (0, []))])
def test_only_an_armed_graph_pulses(tmp_path, arm, outcome):
    steps = [stretch(0, 200, burst(120))]
    graph = decoding("RemoteRepresentation", steps, arm=1, tip_bins=5, other_threshold=0.5)
    assert run(graph, tmp_path / "run", arm, 10**7) == outcome
    assert len(captured(graph).events.times) == 1


def test_a_slow_function_is_refused_as_late(tmp_path):
    rule = tmp_path / "slow.py"
    rule.write_text(
        "import time\n"
        "def rule(window):\n"
        "    return window.time_us == 6_060_000 and not time.sleep(0.1)\n"
    )
    graph = decoding("DecoderRule", [stretch(0, 200)], function=f"{rule}:rule")
    assert run(graph, tmp_path / "run", True, 50_000) == (0, ["late"])
