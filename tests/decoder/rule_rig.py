"""Graphs whose source plays a script, for the tests of the decoder's events."""

import csv
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from graph.processor_rig import Capture, build, make
from spikematch.decoder import Source
from spikematch.decoder.processors.feeding import DecoderSource
from spikematch.graph import replay_graph

ARMS = {"0": range(9), "1": range(13, 25), "2": range(29, 41)}
TRACK = {"arm bins": [[arm[0], arm[-1]] for arm in ARMS.values()]}
CM_PER_PIXEL = 0.5


class Script(Source):
    """Each step is a function of the feed. One step has been played before the next is called."""

    def __init__(self, steps, **figures):
        self.steps, self.recorded = steps, True
        vars(self).update(figures)

    def open(self):
        self._left = list(self.steps)

    def read(self, feed):
        self._left.pop(0)(feed)
        return bool(self._left)


def rig(source, kind, options, inputs, outputs, more=None, connections=(), classes=()):
    """`rule` is under test, in state 2 unless told otherwise, and pulses line 0."""

    class Scripted(DecoderSource):
        options = ()

        def make_source(self):
            return source

    name = options.get("event", "event")
    processors = {
        "source": make("Scripted"),
        "place": make("TrackPosition", track=TRACK, **{"cm per pixel": CM_PER_PIXEL}),
        "rule": make(kind, **{"task state": 2, "event": name} | options),
        "ttl": make("DigitalOutput", protocols={name: {"pulse": [0]}}),
        "guard": make("Guard", **{"stream timeout": "1 min", "host timeout": "1 min"}),
        **(more or {}),
    }
    links = ["source.tracking=place", "rule.events=ttl", *connections]
    links += [f"{output}=rule.{port}" for port, output in inputs.items()]
    watched = [each if "." in each else f"rule.{each}" for each in outputs]
    graph = build(processors, links, watched, classes=(Scripted, *classes))
    graph.watched = [each.rpartition(".")[2] for each in outputs]
    return graph


def captured(graph):
    """Each watched output, as its `times` and its columns by name."""
    found = SimpleNamespace()
    captures = (each for each in graph.processors.values() if isinstance(each, Capture))
    for name, capture in zip(graph.watched, captures, strict=True):
        result, fields = capture.result(), capture.stream("data").type.fields
        vars(result).update(zip(fields, result.values.T, strict=False))
        setattr(found, name, result)
    return found


def replay(graph):
    with tempfile.TemporaryDirectory() as folder:
        summary = replay_graph(graph, out=Path(folder) / "run")
        with (Path(folder) / "run" / "pulses.csv").open() as file:
            pulses = [int(row["timestamp_us"]) for row in csv.DictReader(file)]
    assert not any(ring["dropped"] for ring in summary["graph"]["rings"].values())
    found = captured(graph)
    found.pulses = pulses
    return found


def after_lockout(times_us, lockout_us):
    kept = []
    for time_us in np.asarray(times_us).tolist():
        if not kept or time_us - kept[-1] > lockout_us:
            kept.append(time_us)
    return kept
