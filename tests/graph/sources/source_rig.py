"""A live graph of one source, run until that source ends."""

from contextlib import contextmanager

from graph import live_graph
from spikematch.graph import (
    parse_graph,
)

LONG_TIMEOUTS = "guard: {class: Guard, options: {stream timeout: 1 min, host timeout: 1 min}}"
MS = 10**6


def graph_of(kind, options, more="keep: {class: Keep}", connections="source.data=keep"):
    return parse_graph(f"""
processors:
  source: {{class: {kind}, options: {{{options}}}}}
  {LONG_TIMEOUTS}
  {more}
connections: [{connections}]
""")


@contextmanager
def running(graph, out, lateness_us=10**7, ttl=None):
    """It ends when the graph's sources have."""
    with live_graph.running(graph, out, bool(ttl), lateness_us, ttl) as run:
        yield run
        live_graph.step_until(run, lambda: run.finished or run.over)
