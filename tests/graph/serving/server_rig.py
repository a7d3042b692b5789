"""A graph server in a thread, and clients of it. Only loopback is ever bound."""

import threading
from contextlib import contextmanager
from dataclasses import replace

import yaml
import zmq
from click.testing import CliRunner

from runs.live_run import until
from spikematch.cli import spikematch
from spikematch.graph import (
    Client,
    GraphServer,
    RunOptions,
    ServerOptions,
)

TIMEOUT_S = 60
CALM = RunOptions(scheduler="default", wait="block", max_lateness_us=10**7)
EVENTS = """
processors:
  source: {class: EventSource, options: {events: [tick], rate: 50}}
  sink(1-2): {class: DummySink}
  out:
    class: DigitalOutput
    options: {pulse width: 400, protocols: {tick: {pulse: [0]}}}
  guard: {class: Guard, options: {host timeout: 60 s}}
connections:
  - source = sink(1-2)
  - source = out
states:
  - both: [sink(1-2).tickle]
  - locked: {states: [out.enabled], permission: read, description: Hands off}
"""


def fed(entry):
    return f"processors:\n  source: {{class: EventSource}}\n  p: {entry}\nconnections: [source=p]\n"


@contextmanager
def served(client=None, **given):
    """Quicker than the real command. Gives a client."""
    usual = ServerOptions(port=0, log_port=0, screen_log=False, running=CALM)
    with GraphServer(replace(usual, **given)) as server:
        thread = threading.Thread(target=server.wait)
        thread.start()
        try:
            with Client(port=server.port, log_port=server.log_port, **client or {}) as link:
                yield link
            assert thread.is_alive()
        finally:
            server.stop()
            thread.join()


def spikematch_says(*arguments):
    result = CliRunner().invoke(spikematch, arguments, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


class Outsider:
    """A lab's own client, in plain pyzmq."""

    def __init__(self, zero, port, log_port):
        self.link, self.log = zero.socket(zmq.REQ), zero.socket(zmq.SUB)
        self.link.connect(f"tcp://127.0.0.1:{port}")
        self.log.subscribe("")
        self.log.connect(f"tcp://127.0.0.1:{log_port}")
        until(lambda: self("hello") and self.log.poll(20))
        self.lines = []

    def __call__(self, *words):
        self.link.send_multipart([word.encode() for word in words])
        return [frame.decode() for frame in self.link.recv_multipart()]

    def map(self, *words):
        [text] = self(*words)
        return yaml.safe_load(text)

    def states(self, count):
        found = []
        while len(found) < count:
            self.lines.append(line := [frame.decode() for frame in self.log.recv_multipart()])
            found += line[2:] if line[0] == "STATE" else []
        return found
