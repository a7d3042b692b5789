"""A live graph of one source, and a sink that keeps what it sent."""

import time
from contextlib import contextmanager

from spikematch.graph import (
    GraphRun,
    RunOptions,
    parse_graph,
)

PATIENT = "guard: {class: Guard, options: {stream timeout: 1 min, host timeout: 1 min}}"
MS = 10**6


def graph_of(kind, options, more="keep: {class: Keep}", connections="source.data=keep"):
    return parse_graph(f"""
processors:
  source: {{class: {kind}, options: {{{options}}}}}
  {PATIENT}
  {more}
connections: [{connections}]
""")


@contextmanager
def running(graph, out, lateness_us=10**7, **options):
    """It ends when the graph's sources have."""
    options = RunOptions(scheduler="default", wait="block", max_lateness_us=lateness_us, **options)
    lines, arm = [], bool(options.ttl)
    with GraphRun(
        graph, options, out, arm=arm, control=False, log=lambda _, t: lines.append(t)
    ) as run:
        run.lines = lines
        yield run
        step_until(run, lambda: run.finished or run.over)


def step_until(run, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        run.step(0.005)
