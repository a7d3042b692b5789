"""Replay counts through a small graph, and keep what its outputs give."""

import json
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
from hypothesis import settings

from spikematch.graph import ANY, EVENT, Port, PythonProcessor, catalogue, parse_graph, replay_graph
from spikematch.neuralynx.packets import build_packets

MICROVOLTS = 0.015624999960550667
RATE_HZ, STEP_US, FIRST_US = 2000, 500, 7_000_000_000


def examples(count):
    """Set GRAPH_EXAMPLES_SHARE above 1 for a longer search."""
    share = float(os.environ.get("GRAPH_EXAMPLES_SHARE", 1))
    return settings(max_examples=max(2, round(share * count)))


class Capture(PythonProcessor):
    inputs = (Port("data", ANY),)

    def start(self, context):
        self.packets, self.events = [], []

    def process(self, port, slot, packets):
        self.packets += list(packets)
        if self.stream(port).type == EVENT:
            times = packets["hardware_ts"].tolist(), (packets["source_ts"] + FIRST_US).tolist()
            self.events += zip(self.texts(packets), *times, strict=True)

    def result(self):
        """An event is its text, its timestamp, and when it was sent on the amplifier's clock."""
        rows = [(packet, row) for packet in self.packets for row in range(packet["rows"])]
        values = np.array([packet["values"][row] for packet, row in rows])
        return SimpleNamespace(
            packets=self.packets,
            events=self.events,
            sizes=[int(packet["rows"]) for packet in self.packets],
            times=[int(packet["timestamps"][row]) for packet, row in rows],
            values=values.reshape(len(rows), self.stream("data").columns),
        )


def make(kind, **options):
    return {"class": kind, "options": options}


def reader(channelmap, **options):
    return make("NlxReader", channelmap=channelmap, sample_rate=RATE_HZ, **options)


def times_of(samples):
    return [FIRST_US + STEP_US * int(sample) for sample in samples]


def packets_of(counts, ttl=0):
    return build_packets(times_of(range(len(counts))), counts, ttl)


def build(processors, connections, watched=(), states=(), classes=()):
    """Each watched output gets a Capture. `classes` are the test's own."""
    own, find = {each.__name__: each for each in (Capture, *classes)}, catalogue.find_class
    captures = {f"capture{i}": output for i, output in enumerate(watched)}
    document = {
        "processors": processors | {name: make("Capture") for name in captures},
        "connections": [*connections, *(f"{output}={name}" for name, output in captures.items())],
        "states": list(states),
    }
    with mock.patch.object(catalogue, "find_class", lambda name: own.get(name) or find(name)):
        return parse_graph(json.dumps({"graph": document}))


def play(graph, *blocks):
    """What each watched output gave. A block that is a function is called in its turn."""

    def in_turn():
        for block in blocks:
            if callable(block):
                block()
            else:
                yield block

    with tempfile.TemporaryDirectory() as folder:
        summary = replay_graph(graph, in_turn(), Path(folder) / "run")
    assert not any(ring["dropped"] for ring in summary["graph"]["rings"].values())
    return [each.result() for each in graph.processors.values() if isinstance(each, Capture)]
