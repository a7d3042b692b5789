import json
import socket
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from spikematch.bench.loopback import Wiring, measure_loopback, read_cheetah, read_raw, read_run
from spikematch.bench.loopback_plot import plot_loopback
from spikematch.bench.loopback_sources import Clock, ExpectedPulse, Loop
from spikematch.cli import bench_loopback
from spikematch.config.text import SETTINGS_VERSION
from spikematch.engine.events import Match, Notice, Pulse, Status
from spikematch.errors import SpikematchError, SpikematchWarning
from spikematch.learning import learn_units
from spikematch.neuralynx import (
    RawWriter,
    build_packets,
    packet_counts,
    packet_timestamps,
    packet_ttl,
    read_spikes,
    write_spikes,
)
from spikematch.neuralynx.events import RECORD
from spikematch.neuralynx.header import format_header
from spikematch.rig import Recording, Scene, save_spikes
from spikematch.rig.closed_loop import ClosedLoop, WiredAnimal
from spikematch.rig.pulses import DATAGRAM
from spikematch.runs import Settings, Triggers
from spikematch.runs.run_log import RunLog
from spikematch.runs.settings import to_options
from spikematch.units import save_units

pytestmark = pytest.mark.live

SAMPLE_US = 31.25


@pytest.fixture
def command(tmp_path, monkeypatch):
    """In this process, which saves seconds of imports."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bench_loopback, "on_ending_signal", lambda _: None)
    return lambda *words: CliRunner().invoke(bench_loopback.loopback, words, catch_exceptions=False)


def loop_of(due_us, edges_us):
    triggers = [ExpectedPulse(int(at), "TT1.1", int(at) - 125, int(at)) for at in due_us]
    return Loop("a test", "bit 0", [Clock(triggers, sorted(map(int, edges_us)))], [], 32000)


def delays(result):
    return [pair.edge_us - pair.peak_us for pair in result.pairs]


@given(st.integers(0, 2**32), st.integers(31, 8000))
def test_pairing_survives_missing_edges_and_several_pulses_in_flight(seed, delay_us):
    rng = np.random.default_rng(seed)
    due_us = np.cumsum(rng.integers(500, 9000, 300))
    came = rng.random(300) < 0.7
    edges_us = due_us[came] + delay_us + rng.integers(0, 100, came.sum())
    result = measure_loopback(loop_of(due_us, [*edges_us, due_us[-1] + 50_000]))
    assert [pair.decided_us for pair in result.pairs] == due_us[came].tolist()
    assert (result.triggers_without_edge, result.edges_without_spike) == ((~came).sum(), 1)


def test_a_stall_shows_in_full_and_a_generators_period_is_not_taken_for_the_delay():
    due_us = np.arange(100) * 3000
    edges_us = due_us + 200
    edges_us[50:52] = due_us[50] + 4000, due_us[50] + 4500
    assert delays(measure_loopback(loop_of(due_us, edges_us))) == (edges_us - due_us + 125).tolist()


def test_an_unrelated_clock_gives_no_figures():
    due_us = np.cumsum(np.random.default_rng(1).integers(20_000, 90_000, 400))
    with pytest.raises(SpikematchError, match="do not follow the spikes"):
        measure_loopback(loop_of(due_us, range(0, due_us[-1], 33_333)))


def test_the_demo_recovers_its_delay_and_leaves_runs_that_give_the_same(command, tmp_path):
    options = "--added-delay", "750us", "--duration", "400ms", "--out", "demo", "--plot", "a.png"
    shown = json.loads(command("--demo", *options, "--json").stdout.splitlines()[-1])
    assert shown["recovered_us"] == pytest.approx(750, abs=1)
    assert shown["peak_to_edge_us"]["count"] >= 5
    assert (
        750 < shown["decision_to_edge_us"]["median"] <= shown["decision_to_edge_us"]["max"] <= 1001
    )
    assert (tmp_path / "a.png").stat().st_size > 10_000
    run = tmp_path / "demo" / "delayed"
    for loop in read_run(run), read_raw(run / "raw.nrd", run / "units.yaml"):
        assert measure_loopback(loop).to_json()["peak_to_edge_us"] == shown["peak_to_edge_us"]
    with pytest.raises(SpikematchError, match=r"no edge came back on bit 3 .*; bit 0 changed"):
        measure_loopback(read_run(run, Wiring(3)))


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    folder, scene = tmp_path_factory.mktemp("session"), Scene.random(1)
    files = save_spikes(Recording(scene, 10_000_000, 1), folder)
    save_units(learn_units(files), folder / "units.yaml")
    return folder, Recording(scene, 2_000_000, 2)


def test_a_live_run_times_what_comes_back(session, tmp_path):
    folder, recording = session
    loop = ClosedLoop(WiredAnimal(recording.scene, 2000), ("127.0.0.1", 0))
    command = "-m spikematch bench loopback --arm --listen 127.0.0.1:0 --scheduler default "
    command += "--wait block --min-interval 20ms --max-lateness 10s --stream-timeout 60s "
    command += "--host-timeout 60s --window 1s --json --out run "
    command += f"--ttl udp:127.0.0.1:{loop.ttl_address[1]}"
    with subprocess.Popen(
        [sys.executable, *command.split(), "--templates", folder / "units.yaml"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as engine:
        try:
            line = next(line for line in engine.stderr if line.startswith("listening"))
            port, events = int(line.split(":")[1].split(",")[0]), tmp_path / "run" / "events.csv"

            def enough():
                if events.read_text().count("input,0x1") >= 3:
                    loop.stop.set()
                return 2**62

            loop.play(("127.0.0.1", port), 60_000_000, enough)
        finally:
            engine.terminate()
        shown = json.loads(engine.communicate(timeout=60)[0])
    assert shown["decision_to_edge_us"]["count"] >= 3
    assert shown["decision_to_edge_us"]["median"] > 2000
    assert json.loads((tmp_path / "run" / "summary.json").read_text())["ended"] == "stopped"


def test_a_live_run_needs_arming(command, tmp_path):
    assert "--arm" in command("--listen", "127.0.0.1:0", "--ttl", "udp:127.0.0.1:9").output
    assert not list(tmp_path.iterdir())


def test_simulate_wires_a_line_to_its_bit_with_no_artefact():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as ours:
        ours.bind(("127.0.0.1", 0))
        ours.settimeout(60)
        command = "-m spikematch simulate --loopback 127.0.0.1:0 --added-delay 5ms --speed 0.01 "
        command += f"--neurons 0 --to 127.0.0.1:{ours.getsockname()[1]}"
        with subprocess.Popen(
            [sys.executable, *command.split()], stderr=subprocess.PIPE, text=True
        ) as amplifier:
            try:
                port = amplifier.stderr.readline().split("udp:127.0.0.1:")[1].split(".")[0]
                ours.sendto(DATAGRAM.pack(0, 1 << 2, 0), ("127.0.0.1", int(port)))
                packets = [np.frombuffer(ours.recv(4096), np.uint32)]
                while not packet_ttl(packets[-1]) and len(packets) < 5000:
                    packets.append(np.frombuffer(ours.recv(4096), np.uint32))
            finally:
                amplifier.kill()
    packets = np.array(packets)
    assert packet_ttl(packets[-1]) == 1 << 2
    assert np.ptp(packet_timestamps(packets)) >= 5000
    assert np.ptp(packet_counts(packets), axis=0).max() < 1000 * 64


@pytest.mark.parametrize("falling", [False, True])
def test_a_raw_file_with_refusals_swaps_a_gap_and_a_restart(session, tmp_path, falling):
    folder, recording = session
    packets = np.concatenate(list(recording.blocks()))
    times_us, counts = packet_timestamps(packets), packet_counts(packets)
    peaks_us = np.sort(np.concatenate(list(recording.truth().values())))
    alone = np.flatnonzero((np.diff(peaks_us)[:-1] > 3000) & (np.diff(peaks_us)[1:] > 3000)) + 1
    rises = np.searchsorted(times_us, peaks_us[alone[::2]] + 1200 - SAMPLE_US / 2)
    with RawWriter(tmp_path / "a.nrd", counts.shape[1], 32000) as file:
        for own in rises[::2], rises[1::2]:  # other edges at the same times of each clock
            ttl = np.zeros(len(packets), np.uint32)
            ttl[own[:, None] + np.arange(6)] = 1 << 5
            order = np.arange(len(packets))
            order[own[0] + 5 : own[0] + 7] = own[0] + 6, own[0] + 5
            order = np.delete(order, own[1])
            file.write(build_packets(times_us, counts, ~ttl if falling else ttl)[order])
    result = measure_loopback(read_raw(file.path, folder / "units.yaml", Wiring(5, falling)))
    assert np.median(delays(result)) == pytest.approx(1200, abs=SAMPLE_US)
    assert np.abs(np.array(delays(result)) - 1200).max() <= 3 * SAMPLE_US
    assert len(result.pairs) + result.blurred + result.edges_without_spike == len(rises)
    assert result.edges_without_spike <= 2
    assert result.blurred == 2
    assert {pair.clock for pair in result.pairs} == {0, 1}
    assert len(result.by_unit()) > 1
    with pytest.raises(SpikematchError, match="bit 5 changed"):
        measure_loopback(read_raw(file.path, folder / "units.yaml"))


def write_run(path, clocks, triggers):
    """Each clock is a list of deciding times. Line 1 is wired back, through 400 µs."""
    run_log, events = RunLog(path, Settings(triggers=triggers), live=True), []
    for number, times_us in enumerate(clocks):
        events += [Notice(1, "restart", "")] * (number > 0)
        for at in times_us:
            events += [Match(at, "TT1.1", at - 100, 0), Pulse(at, "TT1.1", 0, at, 0)]
            for pulse in range(triggers.pulses):
                edge_us = at + triggers.delay_us + pulse * triggers.period_us + 400
                events += [Pulse(at, "TT1.1", 1, edge_us + 999, 0)]
                events += [Notice(edge_us, "input", "0x1"), Notice(edge_us + 200, "input", "0x0")]
    run_log.record(events)
    status = Status(True, None, None, 32, 32000, *[1] * 12, events_lost=0)
    run_log.write_summary(status)
    run_log.folder.close()
    options = {"version": SETTINGS_VERSION} | to_options(run_log.settings, live=True)
    (path / "settings.yaml").write_text(json.dumps(options))
    (path / "units.yaml").touch()
    return path


def test_a_run_with_two_lines_delayed_trains_and_restarts(tmp_path):
    clocks = [[2_000_000], [3_000_000, 4_000_000], [2_000_300, 3_000_100]]
    run = write_run(tmp_path, clocks, Triggers(delay_us=20_000, pulses=3, period_us=2000))
    result = measure_loopback(read_run(run, line=1))
    assert delays(result) == [20_500] * 5
    assert (result.triggers_without_edge, result.edges_without_spike) == (0, 0)
    with pytest.raises(SpikematchError, match=r"line 0, 1.*--output-line"):
        read_run(run)


def test_a_run_says_what_its_tables_cannot_show(tmp_path):
    run = write_run(tmp_path / "a", [[2_000_000], [3_000_000], [4_000_000]], Triggers())
    with pytest.warns(SpikematchWarning, match="after the first restart is left out"):
        assert delays(measure_loopback(read_run(run, line=1))) == [500]
    killed = write_run(tmp_path / "killed", [[3_000_000], [2_999_900]], Triggers())
    summary = json.loads((killed / "summary.json").read_text()) | {"before_restart": None}
    (killed / "summary.json").write_text(json.dumps(summary))
    assert delays(measure_loopback(read_run(killed, line=1))) == [500, 500]
    run = write_run(tmp_path / "b", [range(2_000_000, 2_600_000, 5000)], Triggers())
    with pytest.warns(SpikematchWarning, match="100 pulses a second"):
        assert delays(measure_loopback(read_run(run, line=1))) == [500] * 100


def write_events(path, rises_by_port):
    rows = [
        (at + lag_us, 11, word, f"TTL {port} value (0x{word:04X}).".encode())
        for port, times_us in rises_by_port.items()
        for at in times_us
        for lag_us, word in ((0, 4), (200, 0))
    ]
    header = format_header({"FileType": "Event", "RecordSize": RECORD.itemsize})
    path.write_bytes(header + np.array(rows, RECORD).tobytes())


@pytest.mark.parametrize("lag_us", [0, 1468])
def test_cheetahs_files_with_and_without_compensation(session, tmp_path, command, lag_us):
    cut = read_spikes(session[0] / "TT1.ntt")
    peaks_us = cut.timestamps_us - cut.timestamp_lag_us
    facts = {"channels": cut.channels, "rate_hz": 32000, "filters": cut.filters}
    facts |= {"microvolts_per_count": cut.microvolts_per_count, "timestamp_lag_us": lag_us}
    write_spikes(tmp_path / "TT1.ntt", peaks_us + lag_us, cut.cells, cut.samples, **facts)
    rises_us = peaks_us[cut.cells > 0][::3] + 800
    ports = {f"Input on AcqSystem1_0 board 0 port {n}": rises_us + 250 * n for n in (0, 1)}
    write_events(tmp_path / "Events.nev", ports)
    files = [tmp_path / "TT1.ntt"], tmp_path / "Events.nev"

    result = measure_loopback(read_cheetah(*files, Wiring(2), port="0.0"))
    assert delays(result) == [800] * len(rises_us)
    assert result.stages()["decision_to_edge_us"] is None
    assert result.triggers_without_edge == (cut.cells > 0).sum() - len(rises_us)
    with pytest.raises(SpikematchError, match="--port"):
        read_cheetah(*files)
    with pytest.raises(SpikematchError, match=r"bit 2 of input 0\.0, bit 2 of input 0\.1 changed"):
        measure_loopback(read_cheetah(*files, port="0.1"))
    if lag_us:
        shown = command(".", "--port", "0.1", "--input-bit", "2").stdout
        assert "1050.0" in shown
        assert "one sample, 31.25 µs" in shown
        assert "1468 µs" in shown
    else:
        plot_loopback(result, tmp_path / "a.svg")
        assert "12 spikes of TT1." in (tmp_path / "a.svg").read_text()
