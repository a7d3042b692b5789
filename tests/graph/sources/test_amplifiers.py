"""Graphs whose NlxReader takes another amplifier's samples."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from engine.synthetic import marker_units
from graph.live_graph import keeping, step_until  # noqa: F401
from graph.serving.server_rig import CALM, served, spikematch_says
from graph.sources.source_rig import graph_of
from platforms.loopback import udp_socket, until
from spikematch import SpikematchError
from spikematch.graph import GraphRun, parse_graph
from spikematch.units import save_units

pytestmark = [pytest.mark.live, pytest.mark.usefixtures("keeping")]

SOURCE = """
import time
import numpy as np
from spikematch.sources import Block, Source, StreamInfo

class Ramp(Source):
    delay_us, first = 10_000, 0

    def open(self):
        return StreamInfo(3, 30_000.12, [1.0, 0.5, 2.0])

    def read(self):
        time.sleep(0.01)
        numbers = np.arange(self.first, self.first + 300)
        self.first += 300
        columns = (numbers % 300 == 200) * 200, numbers % 1000, -(numbers % 1000)
        return Block(int(numbers[0]), np.stack(columns, 1).astype(np.int16))

    def close(self):
        pass
"""


@pytest.fixture
def options(tmp_path):
    (tmp_path / "ramp.py").write_text(SOURCE)
    return replace(CALM, amplifier=str(tmp_path / "ramp.py"))


@pytest.mark.parametrize("reader", ["NlxReader", "NlxPureReader"])
def test_the_reader_gives_its_microvolts(reader, options, tmp_path):
    shared = "sample rate: 30 kHz, npackets: 900"
    if reader == "NlxReader":
        graph = graph_of(reader, f"{shared}, channelmap: {{data: [0-2]}}")
    else:
        more = "parser: {class: NlxParser}\n  keep: {class: Keep}"
        graph = graph_of(
            reader, f"{shared}, nchannels: 32", more, "source=parser, parser.data=keep"
        )
    with GraphRun(graph, options, tmp_path / "run", control=False) as run:
        run.said = ""
        step_until(run, lambda: run.finished)
    times_us, values = graph.processor("keep").rows
    assert times_us == pytest.approx(np.arange(900) * 1e6 / 30_000.12, abs=1)
    assert values[:, 1:3] == pytest.approx(np.arange(900)[:, None] * [0.5, -2], abs=0.01)
    assert run.summary()["amplifier"]["channels"] == 3


@pytest.mark.parametrize(
    ("reader", "given", "words"),
    [
        ("NlxReader", "channelmap: {data: [0]}", "30000 Hz, not 32000; set 'sample rate'"),
        ("NlxReader", "sample rate: 30000, channelmap: {data: [3]}", "3 channels, .* channel 3"),
        ("NlxPureReader", "sample rate: 30000", "of 32 channels, padding included, not 128"),
        ("EventSource", "rate: 1", "this graph has no NlxReader"),
    ],
)
def test_a_graph_that_does_not_suit_it_is_refused(reader, given, words, options, tmp_path):
    graph = graph_of(reader, given, connections="source=keep")
    with (
        pytest.raises(SpikematchError, match=words),
        GraphRun(graph, options, tmp_path / "run", control=False),
    ):
        pass
    assert not (tmp_path / "run").exists()


def trigger(tmp_path, port):
    save_units(marker_units(rate_hz=30_000), tmp_path / "units.yaml")
    return f"""
processors:
  source: {{class: NlxReader, options: {{sample rate: 30 kHz, channelmap: {{data: [0]}}}}}}
  matcher: {{class: SpikeMatcher, options: {{templates: {tmp_path}/units.yaml}}}}
  out:
    class: DigitalOutput
    options: {{device: {{output: "udp:127.0.0.1:{port}"}}, protocols: {{M.0: {{pulse: [0]}}}}}}
  guard: {{class: Guard, options: {{min interval: 0, host timeout: 60 s, stream timeout: 60 s}}}}
connections: [source.data=matcher, matcher=out]
"""


def is_a_mark(datagram):
    return round(int.from_bytes(datagram[:8], "little") * 0.03000012) % 300 == 200


def test_a_server_runs_its_graph_on_it(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # it keeps its log and its last graph there
    with udp_socket() as stimulator:
        (file := tmp_path / "graph.yaml").write_text(trigger(tmp_path, stimulator.getsockname()[1]))
        own = {"graph": str(file), "autostart": True, "arm": True, "uris": {"runroot": tmp_path}}
        with served(running=options, **own):
            assert is_a_mark(stimulator.recv(99))


def test_a_block_that_was_held_up_never_pulses(options, tmp_path):
    stalls = SOURCE.replace("time.sleep(0.01)", "time.sleep(0.3 if self.first else 0)")
    (tmp_path / "ramp.py").write_text(stalls)
    strict = replace(options, max_lateness_us=None)
    with udp_socket() as stimulator:
        graph = parse_graph(trigger(tmp_path, stimulator.getsockname()[1]))
        with GraphRun(graph, strict, tmp_path / "run", arm=True, control=False) as run:
            until(lambda: (run.step(0.01), run.status().refusals >= 3)[1])
    assert (run.summary()["pulses"], list(run.summary()["refusals_by_reason"])) == (0, ["late"])


DECODER = """
source:
  type: lynx
  sample rate: 30 kHz
  npackets: 3000
  groups: {1: [0-3]}
  camera: {address: "udp://127.0.0.1:0"}
track: {segments: [[0, 50, 120, 50]], bin cm: 5}
guard: {stream timeout: 60 s, host timeout: 60 s}
"""


def test_decode_reads_it(tmp_path):
    (tmp_path / "decoder.yaml").write_text(DECODER)
    command = [sys.executable, "-m", "spikematch", "simulate", "--amplifier=open-ephys"]
    command += ["--to", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as gui:
        try:
            amplifier = f"open-ephys:127.0.0.1:{gui.stderr.readline().split(':')[1]}"
            said = spikematch_says(
                *("decode", str(tmp_path / "decoder.yaml"), "--amplifier", amplifier, "--json"),
                *("--out", str(tmp_path / "run"), "--scheduler=default", "--wait=block"),
            )
        finally:
            gui.kill()
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert "reading open-ephys" in said
    assert summary["amplifier"]["kind"] == "open-ephys"
    assert summary["packets"] >= 3000
