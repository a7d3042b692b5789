"""Whole runs on Open Ephys's plugins, seen from the run folder and the stimulator's socket."""

import csv
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import numpy as np
import pytest

from engine.synthetic import marker_packets, marker_units
from platforms.loopback import LONG_TIMEOUTS, until
from spikematch import SpikematchError, runs
from spikematch.neuralynx import build_packets, packet_counts
from spikematch.rig import PulseListener
from spikematch.rig.open_ephys import PLUGINS, OpenEphys
from spikematch.sources import open_ephys
from spikematch.sources.open_ephys import OpenEphysSource

pytestmark = pytest.mark.live

RATE_HZ, ROWS, START = 32_000, 320, 320_000
BOTH = pytest.mark.parametrize("plugin", ["falcon", "zmq"])


def table(folder, name):
    with (folder / name).open() as file:
        return list(csv.DictReader(file))


def settings(amplifier, ttl):
    live = runs.LiveOptions(("127.0.0.1", 0), ttl, "default", wait="block", amplifier=amplifier)
    rules = runs.GuardRules(runs.LineRules(1, 0), **LONG_TIMEOUTS)
    return runs.Settings(rules=rules, live=live, record=True)


def sample_of(timestamp_us):
    return round(int(timestamp_us) * RATE_HZ / 1e6)


class Acquisition:
    """Open Ephys, one block at a time, with each block no sooner than it would come."""

    def __init__(self, plugin, address=("127.0.0.1", 0)):
        self.gui = OpenEphys(plugin, address)
        self.next, self.channels, self.marked = START, 4, []

    def messages(self, mark=False, ttl=0):
        marks = marker_packets(ROWS, [(200, 0)] if mark else [], self.channels)
        packets = build_packets(np.zeros(ROWS, int), packet_counts(marks), np.full(ROWS, ttl))
        self.next += ROWS
        return list(self.gui.messages(self.next - ROWS, packets, RATE_HZ))

    def send(self, blocks=1, mark=False, ttl=0):
        for _ in range(blocks):
            self.marked += [self.next + 200] * mark
            time.sleep(ROWS / RATE_HZ)
            for frames in self.messages(mark, ttl):
                self.gui.send(frames)

    def begin(self):
        assert self.gui.wait_for_subscriber(60)
        self.send(8)

    def close(self):
        self.gui.close()


class Experiment(ExitStack):
    def __init__(self, plugin, folder):
        super().__init__()
        self.folder, self.acquisition = folder, Acquisition(plugin)
        self.callback(lambda: self.acquisition.close())
        self.listener = self.enter_context(PulseListener())
        name = "open-ephys:{}:{}".format(*self.acquisition.gui.address)
        self.run = runs.Run(marker_units(), settings(name, self.listener.output), folder, arm=True)
        with ThreadPoolExecutor() as pool:
            pool.submit(self.acquisition.begin)
            self.enter_context(self.run)
        self.catch_up()

    def wait(self, condition):
        return until(lambda: (self.run.step(0.001), condition())[1])

    def catch_up(self):
        self.wait(lambda: sample_of(self.run.status().timestamp_us) == self.acquisition.next - 1)

    def pulse(self):
        """A marker pulses once the stream's clock has settled."""
        before = self.run.status().pulses

        def tried():
            self.acquisition.send(mark=True)
            self.catch_up()
            return self.run.status().pulses > before

        until(tried)

    def details(self, kind):
        return [row["detail"] for row in table(self.folder, "events.csv") if row["kind"] == kind]

    def check(self):
        """Every marker matched and nothing else did, live and in a replay; only they pulsed."""
        live = table(self.folder, "matches.csv")
        assert [sample_of(row["timestamp_us"]) for row in live] == self.acquisition.marked
        logged = [int(row["timestamp_us"]) for row in table(self.folder, "pulses.csv")]
        assert [pulse.timestamp_us for pulse in self.listener.pulses] == logged
        assert set(map(sample_of, logged)) <= set(self.acquisition.marked)
        runs.replay(
            self.folder / "raw.nrd",
            marker_units(),
            runs.Settings(rules=self.run.settings.rules),
            self.folder / "replay",
        )
        assert table(self.folder / "replay", "matches.csv") == live


@pytest.mark.parametrize("plugin", PLUGINS)
def test_the_stream_says_what_it_is(plugin, tmp_path):
    with Experiment(plugin, tmp_path) as it:
        it.pulse()
        it.acquisition.send(ttl=5)
        it.catch_up()
        if plugin.startswith("zmq"):
            it.wait(lambda: it.acquisition.gui.serve(0) or it.acquisition.gui.heartbeats)
    it.check()
    summary = it.run.summary()
    said = summary["amplifier"]
    assert (said["channels"], said["rate_hz"], said["delay_us"]) == (4, RATE_HZ, 10_000)
    assert said["description"].startswith("ZMQ Interface" if "zmq" in plugin else "Falcon Output")
    assert it.details("input") == ([] if plugin == "falcon-old" else ["0x5"])
    assert (summary["lost"], it.details("gap")) == (0, [])


def lose(it):
    it.acquisition.messages(mark=True)


def lose_a_part(it):
    for frames in it.acquisition.messages(mark=True)[:-1]:
        it.acquisition.gui.send(frames)


def damage(it):
    for frames in it.acquisition.messages(mark=True):
        it.acquisition.gui.send([*frames[:-1], frames[-1][:-8]])


def restart(it):
    it.acquisition.next = it.acquisition.gui._number = 0


def restart_counting_on(it):
    it.acquisition.next = 0


def restart_soon(it):
    it.acquisition.next -= 3 * ROWS


def reconnect(it):
    old = it.acquisition
    old.close()
    it.wait(lambda: it.details("gap"))
    it.acquisition = new = until(lambda: bound_again(old.gui))
    new.marked, new.channels, new.next = old.marked, old.channels, 0
    new.begin()


def bound_again(gui):
    try:
        return Acquisition(gui.plugin, gui.address)
    except SpikematchError:
        return None


@BOTH
def test_each_break_is_a_gap_with_its_cause_and_no_stray_pulse(plugin, tmp_path):
    breaks = [
        (reconnect, "the connection to Open Ephys was lost"),
        (lose, "messages of Open Ephys were lost"),
        (lose_a_part, "messages of Open Ephys were lost: 1;"),
        (damage, "a message of Open Ephys is malformed"),
        (restart_soon, "began again"),
        (restart_counting_on, "began again"),
        (restart, "began again"),
    ]
    with Experiment(plugin, tmp_path) as it:
        for happen, cause in breaks:
            it.pulse()
            known = len(it.details("gap"))
            happen(it)
            it.acquisition.send(6)
            if happen is not restart_soon:
                it.acquisition.next += 4 * RATE_HZ  # so that the next restart is a long way back
                it.acquisition.send(2)
            it.catch_up()
            it.wait(lambda: any(cause in each for each in it.details("gap")[known:]))  # noqa: B023
        it.pulse()
    it.check()
    assert it.run.summary()["fault"] is None


@BOTH
@pytest.mark.parametrize(("how", "channels"), [(restart, 6), (restart, 3), (reconnect, 6)])
def test_other_channels_are_a_fault_before_any_is_matched(plugin, how, channels, tmp_path):
    with Experiment(plugin, tmp_path) as it:
        it.pulse()
        it.acquisition.channels = channels
        how(it)
        for _ in range(4):
            for frames in it.acquisition.messages(mark=True):
                it.acquisition.gui.send(frames)
        fault = it.wait(lambda: it.details("fault"))
        assert not it.run.status().armed
        with pytest.raises(SpikematchError, match="not armed"):
            it.run.arm()
    assert f"{channels} channels, not 4" in fault[0] or f"from 4 to {channels}" in fault[0]
    it.check()


@BOTH
@pytest.mark.parametrize("how", [restart, restart_counting_on])
def test_another_probes_stream_is_a_fault(plugin, how, tmp_path, monkeypatch):
    with Experiment(plugin, tmp_path) as it:
        it.pulse()
        monkeypatch.setattr("spikematch.rig.open_ephys.STREAM", "ProbeB")
        how(it)
        for _ in range(520):
            for frames in it.acquisition.messages(mark=True):
                it.acquisition.gui.send(frames)
        [fault] = it.wait(lambda: it.details("fault"))
    assert "now sends the stream 'ProbeB', not 'simulated'" in fault
    it.check()


def opened(source, acquisition):
    with ThreadPoolExecutor() as pool, closing(source):
        pool.submit(acquisition.begin)
        return source.open()


@BOTH
def test_with_no_port_it_finds_the_plugin_that_sends(plugin, monkeypatch):
    with closing(Acquisition(plugin)) as acquisition, socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        for name, own in ("FALCON_OUTPUT_PORT", "falcon"), ("ZMQ_INTERFACE_PORT", "zmq"):
            address = acquisition.gui.address if own == plugin else unused.getsockname()
            monkeypatch.setattr(open_ephys, name, address[1])
        info = opened(OpenEphysSource(), acquisition)
    assert f"at port {acquisition.gui.address[1]}, stream 'simulated'" in info.description


@BOTH
def test_another_stream_is_refused(plugin, monkeypatch):
    monkeypatch.setattr(open_ephys, "OPEN_TIMEOUT_S", 2)
    with closing(Acquisition(plugin)) as acquisition:
        source = OpenEphysSource(*acquisition.gui.address, "ProbeB")
        with pytest.raises(SpikematchError, match="the stream 'simulated', not 'ProbeB'"):
            opened(source, acquisition)


def test_silence_is_refused(monkeypatch):
    monkeypatch.setattr(open_ephys, "OPEN_TIMEOUT_S", 0.05)
    with (
        OpenEphys() as gui,
        closing(OpenEphysSource(*gui.address)) as source,
        pytest.raises(SpikematchError, match="no samples from Open Ephys at 127"),
    ):
        source.open()
