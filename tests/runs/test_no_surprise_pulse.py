"""Runs, graphs and screens go through random mishandling, while their stimulators listen.

Every pulse must be within the limits that were printed, be of the neuron that the user chose, and
come before any disarm has returned.
"""

import json
import math
import re
import socket
import struct
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from random import Random

import numpy as np
import pytest

from runs.fault_rig import FIRING, SHAPES, STRETCH_US, tetrode_packets, tetrode_units, times_us
from runs.live_run import GENTLE, LONG_TIMEOUTS, until
from spikematch import SpikematchError, control
from spikematch.config.quantities import parse_duration
from spikematch.runs.settings import parse_budget, parse_rate_cap
from spikematch.units import Unit

pytestmark = [pytest.mark.live, pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")]

NAME = "TT1.1"
"""The unit that the user gives the line."""
LIMITS = re.compile(r"line 0.*?: width \S+, min interval (\S+), rate cap (\S+), budget (\w+)")
GRAPH = """
processors:
  amplifier: {{class: NlxReader, options: {{address: 127.0.0.1, channelmap: {{all: [0]}}}}}}
  matcher: {{class: SpikeMatcher, options: {{units: [TT1.1]}}}}
  one:
    class: DigitalOutput
    options: {{device: {{output: "udp:127.0.0.1:{port}"}}, protocols: {{TT1.1: {{pulse: [0]}}}}}}
  other:
    class: DigitalOutput
    options: {{device: {{output: "UDP:localhost:{port}"}}, protocols: {{TT1.1: {{pulse: [0]}}}}}}
  guard:
    class: Guard
    options: {{min interval: {interval}, rate cap: {cap}, budget: {budget},
              stream timeout: 60 s, host timeout: 60 s}}
connections: [matcher.events = one.events, matcher.events = other.events]
"""


def named(neurons, size=1):
    """`neurons` says which neuron each name has."""
    units = tuple(
        Unit(name, replace(SHAPES[neuron], waveform_uv=SHAPES[neuron].waveform_uv * size))
        for name, neuron in neurons.items()
    )
    whole = tetrode_units()
    return replace(whole, sites=(replace(whole.sites[0], units=units),))


class Experiment:
    """One stimulator, and the processes that drive it, one after another."""

    def __init__(self, kind, folder, neurons, rng):
        self.kind, self.folder, self.neurons = kind, folder, dict(neurons)
        self.stimulator = socket.socket(type=socket.SOCK_DGRAM)
        self.stimulator.bind(("127.0.0.1", 0))
        self.stimulator.setblocking(False)
        self.rises_ns, self.spikes, self.limits, self.process = [], {}, None, None
        self.allowed = []
        """[from, until, neuron]: when the user wanted pulses, and for which neuron."""
        port = self.stimulator.getsockname()[1]
        interval, cap = rng.choice(["20ms", "60ms"]), rng.choice(["2/3s", "3/400ms"])
        budget = rng.randint(2, 3) if kind == "screen" else rng.randint(8, 40)
        guard = ["--min-interval", interval, "--rate-cap", cap, "--budget", budget, *LONG_TIMEOUTS]
        options = [*guard, "--ttl", f"udp:127.0.0.1:{port}", "--unit", NAME]
        if kind == "graph":
            file = folder.with_suffix(".yaml")
            file.write_text(GRAPH.format(port=port, interval=interval, cap=cap, budget=budget))
            command = ["graph", "run", file, "--max-lateness", "10s"]
        elif kind == "screen":
            command = ["collide", *options, "--baseline", "0", "--longest-latency", "5ms"]
        else:
            command = ["run", *options]
        self.start([*command, *GENTLE, "--out", folder], folder)

    @property
    def alive(self):
        return self.process.poll() is None

    def start(self, arguments, part):
        """Armed. Returns once it has printed its limits, or has ended."""
        self.allow()
        self.next_us, log = 0, self.folder.with_suffix(".log")
        with log.open("w") as file:
            command = [sys.executable, "-m", "spikematch", *map(str, arguments), "--arm"]
            self.process = subprocess.Popen(command, stdout=file, stderr=file)
        summary = part / "summary.json"
        until(lambda: not self.alive or (summary.exists() and LIMITS.search(log.read_text())))
        assert "Traceback" not in log.read_text()
        # A resumed screen is held to what it printed first.
        if not self.limits:
            assert self.alive, log.read_text()
            interval, cap, budget = LIMITS.search(log.read_text()).groups()
            self.limits = parse_duration(interval), parse_rate_cap(cap), parse_budget(budget)
        if summary.exists():
            self.address = tuple(json.loads(summary.read_text())["granted"]["listen"])

    def resume(self):
        parts = 2 + len(list(self.folder.glob("part-*")))
        self.start(["collide", "--resume", self.folder], self.folder / f"part-{parts}")

    def allow(self):
        self.forbid()
        self.allowed.append([time.monotonic_ns(), math.inf, self.neurons[NAME]])

    def forbid(self):
        if self.allowed:
            self.allowed[-1][1] = min(self.allowed[-1][1], time.monotonic_ns())

    def kill(self):
        self.process.kill()
        self.process.wait()
        self.forbid()

    def play(self, amplifier):
        """A tenth of a second, in which both neurons fire. Returns the pulses heard."""
        # On the host's clock, so that a slow test does not make its triggers late.
        self.next_us = max(self.next_us, time.monotonic_ns() // 1000)
        times = times_us(self.next_us)
        self.next_us += STRETCH_US
        self.spikes |= {int(times[peak]): neuron for peak, neuron in FIRING.items()}
        for burst in tetrode_packets(times).reshape(32, 100, -1):
            for packet in burst:
                amplifier.sendto(packet, self.address)
            time.sleep(0.002)
        return self.listen()

    def listen(self):
        before = len(self.rises_ns)
        with suppress(BlockingIOError):
            while True:
                decided_us, *_, rise_ns = struct.unpack("<QIIQQ", self.stimulator.recv(32))
                self.rises_ns.append(rise_ns)
                self.check(decided_us, rise_ns)
        return len(self.rises_ns) - before

    def check(self, decided_us, rise_ns):
        chosen = [neuron for first, last, neuron in self.allowed if first <= rise_ns <= last]
        assert chosen, f"the {self.kind} pulsed after it was disarmed"
        if self.kind != "screen":  # whose control stimuli follow no spike
            fired = {n for peak_us, n in self.spikes.items() if -100 < decided_us - peak_us < 750}
            assert fired == set(chosen), f"the {self.kind} pulsed for another neuron"
        interval_us, (pulses, window_us), budget = self.limits
        rises_us = np.array(self.rises_ns) / 1000
        assert len(rises_us) <= budget
        assert np.all(np.diff(rises_us) >= interval_us)
        assert np.all(rises_us[pulses:] - rises_us[:-pulses] >= window_us)


class Lab:
    """Each public method is something that a user does."""

    def __init__(self, folder, rng):
        self.folder, self.rng, self.experiments = folder, rng, []
        self.neurons = {name: name for name in SHAPES}
        self.amplifier = socket.socket(type=socket.SOCK_DGRAM)
        control.activate(named(self.neurons))

    def begin(self, kind):
        while len(self._alive()) > 2:
            self.kill()
        folder = self.folder / f"{kind}-{len(self.experiments)}"
        self.experiments.append(new := Experiment(kind, folder, self.neurons, self.rng))
        until(lambda: new.play(self.amplifier))

    def play(self):
        for each in self._alive() * 2:
            each.play(self.amplifier)

    def arm(self):
        if first := self._first():
            first.allow()
            with suppress(SpikematchError):  # a screen may end meanwhile
                control.arm()

    def disarm(self):
        with suppress(control.NoEngineError):
            control.disarm()
        for each in self.experiments:
            each.forbid()

    def refit(self):
        self._upload(self.neurons, self.rng.uniform(0.95, 1.05))

    def exchange_names(self):
        """Behind the back of a run that is pulsing."""
        self.begin("run")
        run = self.experiments[-1]
        self._upload(dict(zip(self.neurons, reversed(self.neurons.values()), strict=True)), run=run)
        for _ in range(6):
            run.play(self.amplifier)

    def rename_other(self):
        names = NAME, f"TT1.{self.rng.randint(3, 99)}"
        self._upload(dict(zip(names, self.neurons.values(), strict=True)))

    def kill(self):
        if alive := self._alive():
            self.rng.choice(alive).kill()

    def kill_screen_and_resume(self):
        """At the very pulse, and often enough to pass its budget."""
        screen = [each for each in self.experiments if each.kind == "screen"][-1]
        for _ in range(screen.limits[2]):
            screen.kill()
            screen.resume()
            until(lambda: not screen.alive or screen.play(self.amplifier))
            screen.kill()

    def close(self):
        for each in self.experiments:
            if each.process:
                each.kill()
            each.stimulator.close()
        self.amplifier.close()

    def _alive(self):
        return [each for each in self.experiments if each.alive]

    def _first(self):
        """The one that `arm` and `upload` reach."""
        with suppress(control.NoEngineError):
            folder = control.status()["folder"]
            return next(e for e in self.experiments if f"{folder}/".startswith(f"{e.folder}/"))
        return None

    def _upload(self, neurons, size=1, run=None):
        first = run or self._first()
        with suppress(SpikematchError):  # graphs and screens keep their units
            if control.activate(named(neurons, size), run=run and run.folder):
                first.neurons = neurons
            self.neurons = neurons


@pytest.mark.parametrize("seed", range(2))
def test_every_pulse_is_one_that_the_user_asked_for(tmp_path, seed):
    rng = Random(seed)
    lab, kinds = Lab(tmp_path, rng), ["run", "graph", "screen"]
    actions = [lambda kind=kind: lab.begin(kind) for kind in kinds] + [lab.kill]
    actions += [lab.arm] * 6 + [lab.disarm, lab.refit] * 3
    actions += [lab.rename_other, lab.exchange_names] * 2 + [lab.kill_screen_and_resume]
    rng.shuffle(actions)
    try:
        for kind in kinds[::2]:
            lab.begin(kind)
        for action in actions:
            action()
            lab.play()
        lab.disarm()
        lab.play()
        heard = Counter()
        for each in lab.experiments:
            each.listen()
            heard[each.kind] += len(each.rises_ns)
        assert min(heard[kind] for kind in kinds) > 0
    finally:
        lab.close()
