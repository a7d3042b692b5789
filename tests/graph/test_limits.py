"""What is printed of each line's limits, and that the wire keeps to it."""

from spikematch.engine.limits import describe_limits
from spikematch.engine.rules import GuardRules, LineRules
from spikematch.graph import RunOptions, parse_graph
from spikematch.graph.running import graph_limits

BARE = "line 0: width 400us, min interval none, rate cap none, budget none"


def graph_of(guard="", **outputs):
    """Each output is given event `a`, which is a mark on channel 0."""
    outputs = outputs or {"out": digital()}
    listed = "\n  ".join(f"{name}: {each}" for name, each in outputs.items())
    return parse_graph(f"""
processors:
  source: {{class: NlxReader, options: {{channelmap: {{a: [0]}}}}}}
  a: {{class: LevelCrossingDetector, options: {{threshold: 9, event: a}}}}
  guard: {{class: Guard, options: {{stream timeout: 1 min, host timeout: 1 min, {guard}}}}}
  {listed}
connections: [source.a=a, {", ".join(f"a.events.0={name}" for name in outputs)}]
""")


def digital(output="", line=0, more=""):
    device = output and f"device: {{output: '{output}'}},"
    options = f"{device} protocols: {{a: {{pulse: [{line}]}}}}, {more}"
    return f"{{class: DigitalOutput, options: {{{options}}}}}"


def test_each_line_in_use_is_described_with_units():
    rules = GuardRules(lines={3: LineRules(1500, 0, (10, 5_000_000), 0)})
    assert describe_limits(rules, [3, 0, 3], {3: "gpio:0:17"}) == (
        [
            "line 0: width 200us, min interval 1s, rate cap none, budget none",
            "line 3 (gpio:0:17): width 1.5ms, min interval 0, rate cap 10/5s, budget 0",
        ],
        [],
    )


def test_the_command_line_overrides_the_guard_in_what_is_printed():
    graph = graph_of("min interval: 1 s, budget: 3")
    limits = graph_limits(graph, RunOptions(min_interval_us=5000))
    assert str(limits) == "line 0: width 400us, min interval 5ms, rate cap none, budget 3"


def test_check_warns_of_a_line_with_no_limit(cli, tmp_path):
    (tmp_path / "g.yaml").write_text(graph_of().text)
    line, warning = cli("graph", "check", "g.yaml").stderr.splitlines()
    assert line == BARE
    assert warning.startswith("warning: the guard does not limit how often line 0 pulses")
