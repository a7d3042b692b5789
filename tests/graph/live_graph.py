"""A graph's live run, with limits that are wide enough for a loaded machine."""

import time
from contextlib import contextmanager

import numpy as np
import pytest

from platforms.loopback import TIMEOUT_S
from spikematch.graph import ANY, GraphRun, Port, PythonProcessor, RunOptions, catalogue


class Keep(PythonProcessor):
    inputs, nap_s = (Port("data", ANY),), 0.005

    def start(self, context):
        self.kept = []

    def process(self, port, slot, packets):
        self.kept.append(packets)

    @property
    def count(self):
        return sum(int(each["rows"].sum()) for each in self.kept)

    @property
    def packets(self):
        return np.concatenate(self.kept)

    @property
    def rows(self):
        return self.join_rows(self.packets)

    @property
    def listed(self):
        return list(zip(*(each.tolist() for each in self.rows), strict=True))


@pytest.fixture
def keeping(monkeypatch):
    """Graphs can name `Keep`."""
    find = catalogue.find_class
    monkeypatch.setattr(catalogue, "find_class", lambda n: Keep if n == "Keep" else find(n))


@contextmanager
def running(graph, out, arm=False, lateness_us=10**7, ttl=None):
    """`run.said` is its log."""
    options = RunOptions(
        listen=("127.0.0.1", 0),
        scheduler="default",
        wait="block",
        max_lateness_us=lateness_us,
        ttl=ttl,
    )

    def log(level, text):
        run.said += text + "\n"

    run = GraphRun(graph, options, out, arm=arm, control=False, log=log)
    run.said = ""
    with run:
        yield run


def step_until(run, condition):
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        assert time.monotonic() < deadline, f"it never happened:\n{run.said}"
        run.step(0.003)
