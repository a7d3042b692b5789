"""A run's parts combine, and live runs and replays drive them alike."""

import json
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from engine.synthetic import marker_packets, marker_units
from platforms.loopback import udp_socket
from runs.live_run import BURST, GENTLE, rows, until
from runs.stepped_run import SteppedRun
from spikematch import SpikematchError, collision, control, runs
from spikematch.engine.events import Match
from spikematch.graph import GraphRun, parse_graph
from spikematch.neuralynx import RawFile
from spikematch.runs.playback import play
from spikematch.runs.run import Replay
from spikematch.store import Box, StoreFeed, StoreOptions, StoreServer, open_store
from spikematch.units import save_units

pytestmark = pytest.mark.live
PACKETS = marker_packets(3200, [(320, 0), (2000, 1)])
SPIKES = ["box/M.0", "box/M.1"]
READER = "amplifier: {class: NlxReader, options: {channelmap: {all: [0]}}}"
MATCHER = "matcher: {class: SpikeMatcher, options: {templates: units.yaml}}"


class Witness(runs.Plugin):
    def __init__(self, fails=False):
        self.calls, self.matches, self.packets, self.fails = [], [], 0, fails

    def open(self, undo):
        self.calls.append("open")
        self.run.subscribe(self.see_packets)

    def start(self):
        self.calls.append("start")
        if self.fails:
            raise SpikematchError("it cannot start")

    def see_events(self, events):
        self.matches += [each for each in events if isinstance(each, Match)]

    def see_packets(self, packets):
        self.packets += len(packets)

    def summarise(self, summary):
        summary["witnessed"] = self.packets

    def stop(self):
        self.calls.append("stop")

    def close(self):
        self.calls.append("close")


@pytest.fixture
def server(tmp_path):
    with ExitStack() as stack:
        made = stack.enter_context(
            StoreServer(tmp_path / "store.h5", ("127.0.0.1", 0), origin_us=0)
        )
        made.close = stack.close
        yield made


def stored_spikes(tmp_path, server):
    server.close()
    with open_store(tmp_path / "store.h5") as store:
        return [name for _, bits in store.spikes() for name in store.systems.names(bits)]


def send(address, packets_taken):
    with udp_socket() as amplifier:
        for first in range(0, len(PACKETS), BURST):
            for packet in (burst := PACKETS[first : first + BURST]):
                amplifier.sendto(packet.tobytes(), tuple(address))
            sent = first + len(burst)
            until(lambda sent=sent: packets_taken() == sent)


def test_a_plug_in_sees_the_same_live_and_in_a_replay(tmp_path):
    live, replayed, units = Witness(), Witness(), marker_units((0, 1))
    with SteppedRun(units, tmp_path / "live", plugins=[live]) as run:
        run.send(PACKETS)
    with runs.Run(units, None, tmp_path / "replay", plugins=[replayed], replay=Replay()) as run:
        play(run, np.array_split(PACKETS, 7), None)
    assert [match.unit for match in live.matches] == ["M.0", "M.1"]
    assert live.matches == replayed.matches
    assert live.calls == replayed.calls == ["open", "start", "stop", "close"]
    for name in "live", "replay":
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        assert summary["witnessed"] == len(PACKETS)


def test_a_plug_in_that_cannot_start_closes_the_others_and_leaves_no_folder(tmp_path):
    first, second = Witness(), Witness(fails=True)
    run = SteppedRun(marker_units(), tmp_path / "run", plugins=[first, second], record=True)
    with pytest.raises(SpikematchError, match="cannot start"):
        run.__enter__()
    assert first.calls == ["open", "start", "stop", "close"]
    assert second.calls == ["open", "start", "close"]
    assert not (tmp_path / "run").exists()


def test_the_constructors_pass_for_runs_and_do_not_extend_it():
    graph = GraphRun(parse_graph(f"processors:\n  {READER}"))
    for made in graph, Box(store=StoreOptions(("127.0.0.1", 1))):
        assert isinstance(made, runs.Run)
        made.experiment = {"mine": 1}
        assert made.run.experiment == {"mine": 1}
    assert not runs.Run.__subclasses__()


@pytest.mark.parametrize("matches", [True, False])
def test_a_graph_records_and_feeds_a_store(tmp_path, home, server, matches):
    save_units(marker_units((0, 1)), tmp_path / "units.yaml")
    guard = "guard: {class: Guard, options: {stream timeout: 60 s, host timeout: 60 s}}"
    processors = ["processors:", READER, guard, *[MATCHER] * matches]
    (tmp_path / "graph.yaml").write_text("\n  ".join(processors))
    command = [sys.executable, "-m", "spikematch", "graph", "run", "graph.yaml", *GENTLE]
    command += ["--record", "--store", f"127.0.0.1:{server.address[1]}", "--store-name", "box"]
    with subprocess.Popen([*command, "--store-lfp", "0", "--out", "run"], cwd=tmp_path) as process:
        try:
            until(lambda: process.poll() or server.aligner.connected)
            send(control.status()["granted"]["listen"], lambda: control.status()["packets"])
        finally:
            process.terminate()
    assert process.returncode == 0
    assert np.array_equal(np.concatenate([*RawFile(tmp_path / "run/raw.nrd").blocks()]), PACKETS)
    assert stored_spikes(tmp_path, server) == SPIKES * matches
    with open_store(tmp_path / "store.h5") as store:
        assert np.isfinite(store.lfp("box")).any()


def screen_beside(tmp_path, server, **options):
    rules = runs.GuardRules(stream_timeout_us=10**8, host_timeout_us=10**8)
    live = runs.LiveOptions(("127.0.0.1", 0), "udp:127.0.0.1:9", "default", wait="block")
    settings, feed = (
        runs.Settings(rules=rules, live=live),
        StoreOptions(server.address, "box", **options),
    )
    units, out = marker_units((0, 1)), tmp_path / "screen"
    return collision.LiveScreen(units, None, settings, out, plugins=[StoreFeed(feed)])


def test_a_screen_runs_beside_a_store(tmp_path, home, server):
    def packets_taken():
        live.step()
        return live.run.status().packets

    with screen_beside(tmp_path, server) as live:
        until(lambda: server.aligner.connected)
        send(live.run.granted.listen, packets_taken)
        live.step()
        assert live.screen.now_us
    assert len(rows(live.folder / "matches.csv")) == 2
    assert stored_spikes(tmp_path, server) == SPIKES


def test_a_screen_shares_no_line_with_a_stores_queries(tmp_path, home, server):
    (file := tmp_path / "q.yaml").write_text("queries: {q: {kind: mask, pattern: [box/M.0]}}")
    with pytest.raises(SpikematchError, match="leave out --store-queries"):
        screen_beside(tmp_path, server, queries_file=file).__enter__()
    assert not (tmp_path / "screen").exists()
