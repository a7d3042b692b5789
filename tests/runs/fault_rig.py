"""An armed run on a simulated tetrode, and the three promises that it keeps through any fault."""

import csv
import socket
import time
from functools import cache
from pathlib import Path

import numpy as np

from engine.scenes import FORM, random_whitener
from runs.live_run import BURST, LiveRun, until
from spikematch import control
from spikematch.engine.events import Match, Notice, Pulse, Refusal
from spikematch.learning.cross_validation import raw_counts
from spikematch.learning.noise import draw_noise
from spikematch.neuralynx import RAW_MICROVOLTS, build_packets
from spikematch.runs.folder import TABLES
from spikematch.runs.history import History
from spikematch.units import EarlySite, Shape, Unit, UnitSet
from spikematch.units.unit import SHAPE_PEAK, SHAPE_SAMPLES

RATE_HZ = 32_000
STRETCH, STRETCH_US = 3200, 100_000
PEAKS = range(100, STRETCH, 200)
SPIKES = len(PEAKS)
DECIDED_WITHIN_US = 750
UDP_SEGMENT = 103

WHITENER = random_whitener(np.random.default_rng(1), 4)
SHAPES = {
    "TT1.1": Shape(np.outer(FORM, [160, 50, 70, 30]).round(2), 10),
    "TT1.2": Shape(np.outer(FORM, [40, 60, 50, 170]).round(2), 10),
}
FIRING = dict(zip(PEAKS, list(SHAPES) * SPIKES, strict=False))


def tetrode_units(order=1):
    units = tuple(Unit(name, shape) for name, shape in SHAPES.items())[::order]
    return UnitSet(RATE_HZ, (EarlySite("TT1", (0, 1, 2, 3), units, whitener=WHITENER),))


@cache
def tetrode_counts():
    """Spikes on noise, an offset and a slow wave, so that every gap is a step. Its ends meet."""
    signal = draw_noise(WHITENER, STRETCH, np.random.default_rng(2))
    for peak, name in FIRING.items():
        signal[peak - SHAPE_PEAK :][:SHAPE_SAMPLES] += SHAPES[name].waveform_uv
    counts = raw_counts(signal, RATE_HZ)
    counts -= np.linspace(counts[0], counts[-1], STRETCH)
    wave = np.sin(np.arange(STRETCH) * 2 * np.pi / STRETCH)
    slow_uv = np.outer(wave, [900, 300, 400, 200]) + np.array([4000, -2500, 800, -6000])
    return np.rint(counts + slow_uv / RAW_MICROVOLTS)


def tetrode_packets(timestamps_us, channels=32):
    counts = tetrode_counts()[: len(timestamps_us)]
    return build_packets(timestamps_us, np.pad(counts, ((0, 0), (0, channels - 4))))


def times_us(start_us, count=STRETCH):
    return start_us + np.arange(count) * 10**6 // RATE_HZ


class Rig(LiveRun):
    """It knows each true spike that was sent, and when each edge reached the stimulator."""

    def __init__(self, folder, *options, **details):
        control.activate(tetrode_units())
        super().__init__(folder, "--arm", "--min-interval=0", "--width=1us", *options, **details)
        self.next_us = 10**9
        self.spikes = {}
        self.arrivals = []
        self.killed_at = None

    def stretch(self, channels=32):
        """The amplifier's next packets."""
        times = times_us(self.next_us)
        self.next_us += STRETCH_US
        self.spikes |= {int(times[peak]): name for peak, name in FIRING.items()}
        return tetrode_packets(times, channels)

    def play(self, packets=None, sender=None):
        """Send without overrunning the socket, and count the edges. It needs no host thread."""
        packets = self.stretch() if packets is None else packets
        before = len(self.arrivals)
        for start in range(0, len(packets), BURST):
            self.blast(packets[start : start + BURST], sender)
            self.settle()
        return len(self.arrivals) - before

    def regain_trust(self, channels=32, sender=None):
        """After its clock has jumped, a stream is late until it is seen to keep real time."""

        def play_in_real_time():
            began, edges = time.monotonic(), 0
            for turn, packets in enumerate(self.stretch(channels).reshape(STRETCH // 16, 16, -1)):
                time.sleep(max(0, began + turn * 16 / RATE_HZ - time.monotonic()))
                edges += self.play(packets, sender)
            return edges

        until(play_in_real_time)

    def blast(self, packets, sender=None):
        """The kernel cuts each write into datagrams, which is far faster than real time."""
        size = [(socket.SOL_UDP, UDP_SEGMENT, np.uint16(packets[0].nbytes).tobytes())]
        for start in range(0, len(packets), 50):
            block = packets[start : start + 50].tobytes()
            (sender or self.amplifier).sendmsg([block], size, 0, self.address)

    def settle(self):
        until(lambda: self._socket_row()[4].endswith(":00000000"), nap_s=0.0001)
        self.note_edges()

    def note_edges(self):
        self.arrivals += [(edge_us, time.monotonic()) for edge_us in self.edges()]

    def dropped(self):
        """Datagrams that the kernel had no room for."""
        return int(self._socket_row()[-1])

    def _socket_row(self):
        local = f"0100007F:{self.address[1]:04X}"

        def find():
            assert self.process.poll() is None, self.process.communicate()[1]
            table = map(str.split, Path("/proc/net/udp").read_text().splitlines())
            return next((row for row in table if row[1] == local), None)

        return until(find)

    def kill(self):
        self.killed_at = time.monotonic()
        self.process.kill()
        self.process.wait()

    def logged(self, kind):
        return list(History(self.folder).table(kind))

    def notices(self, kind):
        return [notice.detail for notice in self.logged(Notice) if notice.kind == kind]

    def check_promises(self, status=0):
        """Ends the run, and gives its summary."""
        printed = None if self.killed_at else self.end(status=status)
        self.note_edges()
        self._check_readable()
        self._check_no_stray_pulse()
        self._check_log_is_whole(printed)
        return self.summary()

    def _check_readable(self):
        history = History(self.folder)
        assert history.settings().platform == "spp"
        assert set(history.last_units().names) <= set(history.unit_names())
        for kind, name in TABLES.items():
            text = (self.folder / name).read_text()
            assert text.endswith("\n")
            assert {len(row) for row in csv.reader(text.splitlines())} == {len(kind._fields)}
            assert len(self.logged(kind)) == text.count("\n") - 1

    def _check_no_stray_pulse(self):
        assert self.arrivals, "no pulse came at all, so nothing was tested"
        peaks = np.array(sorted(self.spikes))
        units = {pulse.timestamp_us: pulse.unit for pulse in self.logged(Pulse)}
        answered = set()
        for edge_us, _ in self.arrivals:
            peak_us = int(peaks[np.searchsorted(peaks, edge_us + 100) - 1])
            assert -100 < edge_us - peak_us <= DECIDED_WITHIN_US, f"no spike at {edge_us}"
            assert peak_us not in answered, f"two pulses for the spike at {peak_us}"
            assert units.get(edge_us) in (self.spikes[peak_us], None), f"wrong unit at {edge_us}"
            answered.add(peak_us)

    def _check_log_is_whole(self, printed):
        pulses = [pulse.timestamp_us for pulse in self.logged(Pulse)]
        edges = [edge_us for edge_us, _ in self.arrivals]
        assert pulses == edges[: len(pulses)]
        owed = [us for us, at in self.arrivals if not self.killed_at or at < self.killed_at - 1]
        assert len(pulses) >= len(owed), "pulses are missing from the log"
        matches = {match.timestamp_us for match in self.logged(Match)}
        if printed and printed["log_error"]:
            owed = [us for us, at in self.arrivals if at < self.arrivals[-1][1] - 1]
        assert set(owed) <= matches, "matches are missing from the log"
        if printed:
            assert printed == self.summary()
            assert len(pulses) == printed["pulses"]
            assert len(self.logged(Refusal)) == printed["refusals"]
            assert len(self.logged(Match)) == printed["matches"] or printed["log_error"]
