"""An output in a Python file, seen from the device's side: a socket that hears each call."""

import errno
import os
import select
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest

from engine.synthetic import marker_packets, marker_units
from graph.live_graph import step_until
from graph.sources.source_rig import graph_of, running
from platforms.loopback import Live, udp_socket, until
from spikematch import SpikematchError
from spikematch.engine.events import Notice, Pulse, Refusal
from spikematch.engine.rules import Route
from spikematch.graph import GraphError
from spikematch.graph.serving.reach import Reach
from spikematch.platforms.output_names import parse_python, split_output
from spikematch.platforms.output_worker import EDGE, Worker
from spikematch.units import save_units

pytestmark = pytest.mark.live

DEVICE = """
import os, socket, time
from spikematch.platforms import TtlOutput

class Device(TtlOutput):
    lines = 4

    def __init__(self, argument):
        port, _, self.blocks_in = argument.partition(":")
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.connect(("127.0.0.1", int(port)))

    def say(self, call, line=""):
        print("a user's print")
        self.socket.send(f"{call} {line}|{time.monotonic_ns()}".encode())
        if call == self.blocks_in and self.socket.recv(9) == b"fail":
            raise OSError("unplugged")

    def open(self): self.say("open", os.getpid())
    def rise(self, line): self.say("rise", line)
    def fall(self, line): self.say("fall", line)
    def close(self): self.say("close")
"""


class Device:
    def __init__(self, receiver, file):
        self.socket, self.file = receiver, file
        self.name = f"{file}:{receiver.getsockname()[1]}"

    def call(self):
        data, self.sender = self.socket.recvfrom(99)
        call, _, at_ns = data.decode().partition("|")
        self.at_ns = int(at_ns)
        return call.strip()

    def calls(self):
        """Those made so far."""
        return [self.call() for _ in iter(lambda: select.select([self.socket], [], [], 0)[0], [])]

    def answer(self, word=b"go"):
        self.socket.sendto(word, self.sender)

    @contextmanager
    def armed(self, blocks_in="", **options):
        with Live(f"{self.name}:{blocks_in}", **options) as live:
            self.pid = int(self.call().split()[1])
            live.platform.arm()
            yield live


@pytest.fixture
def device(tmp_path):
    (file := tmp_path / "my device.py").write_text(DEVICE)
    with udp_socket() as receiver:
        yield Device(receiver, file)


def outcomes(live, count):
    until(lambda: len(live.seen(Pulse | Refusal)) >= count)
    return [getattr(each, "reason", "given") for each in live.seen(Pulse | Refusal)]


def test_each_edge_is_a_call_and_an_unarmed_match_is_none(device, capfd):
    with device.armed(route=Route(lines=(0, 3)), width_us=500) as live:
        before_ns, deciding_us = time.monotonic_ns(), live.spike()
        assert [device.call(), device.call()] == ["rise 0", "rise 3"]
        assert [device.call(), device.call()] == ["fall 0", "fall 3"]
        assert outcomes(live, 2) == ["given", "given"]
        for pulse in live.seen(Pulse):
            assert pulse.timestamp_us == deciding_us
            assert 0 < pulse.latency_ns < time.monotonic_ns() - before_ns
        live.platform.disarm()
        live.spike()
    assert device.calls() == ["close"]
    assert (live.platform.status().pulses, live.platform.status().fault) == (2, None)
    assert device.pid != os.getpid()
    assert capfd.readouterr().out == ""


def test_a_pulse_that_waited_too_long_is_a_refusal_and_matching_goes_on(device):
    with device.armed(rules={"max_lateness_us": 300_000}) as live:
        os.kill(device.pid, signal.SIGSTOP)
        live.platform.stimulate(Route())
        live.send(live.packets(1))
        time.sleep(0.31)
        assert live.seen(Pulse) == []
        os.kill(device.pid, signal.SIGCONT)
        assert outcomes(live, 1) == ["late"]
        status = live.platform.status()
        assert (status.pulses, status.refusals, status.armed) == (0, 1, True)
    assert device.calls() == ["close"]


@pytest.mark.parametrize("how", ["disarm", "fault"])
def test_what_waits_is_cancelled(device, how):
    with device.armed("rise") as live:
        live.spike()
        assert device.call() == "rise 0"
        live.spike()
        live.spike()
        assert live.platform.status().matches == 3
        if how == "fault":
            live.platform._driver.fail_output(errno.EIO)
        else:
            live.platform._driver.disarm()  # the platform's own would wait for the device
        live.platform.arm()
        device.answer()
        assert outcomes(live, 3) == ["given", "cancelled", "cancelled"]
    assert device.calls() == ["fall 0", "close"]


def test_disarm_returns_once_the_line_has_fallen(device):
    with device.armed(width_us=10**7) as live:
        live.spike()
        assert device.call() == "rise 0"
        live.platform.disarm()
        assert device.calls() == ["fall 0"]


def test_a_pulse_that_waited_keeps_its_width(device):
    with device.armed(width_us=50_000) as live:
        os.kill(device.pid, signal.SIGSTOP)
        live.spike()
        time.sleep(0.06)
        continued_ns = time.monotonic_ns()
        os.kill(device.pid, signal.SIGCONT)
        assert [device.call(), device.call()] == ["rise 0", "fall 0"]
        assert device.at_ns - continued_ns >= 50_000_000


def test_a_pulse_that_waited_does_not_shorten_the_next_interval():
    calls_ns, interval_ns = [], 50_000_000
    guard, edges = socket.socketpair(type=socket.SOCK_SEQPACKET)

    def rise(line):
        calls_ns.append(time.monotonic_ns())
        if len(calls_ns) == 2:
            guard.close()

    with guard, edges:
        began_ns = time.monotonic_ns()
        for ago_ns, level in (interval_ns, 1), (interval_ns - 1000, 0), (0, 1):
            guard.send(EDGE.pack(0, began_ns - ago_ns, level, level, 0))
        output = SimpleNamespace(rise=rise, fall=lambda line: None)
        with mock.patch("signal.alarm"):  # the tests' own time-out uses it
            Worker(output, edges, lambda *_: None, 10**11, [interval_ns]).serve()
    assert calls_ns[1] - began_ns >= interval_ns


@pytest.mark.parametrize(
    ("how", "cause", "last_calls"),
    [
        ("raises", "OSError: unplugged (line 17)", ["fall 0", "close"]),
        ("hangs", "TimeoutError: the call did not return in time (line 16)", ["fall 0", "close"]),
        ("dies", "its process died", []),
        ("stops", "it does not answer", []),
    ],
)
def test_a_failure_latches_the_fault_for_good(device, how, cause, last_calls):
    with device.armed("rise") as live:
        live.spike()
        assert device.call() == "rise 0"
        if how == "raises":
            device.answer(b"fail")
        elif how != "hangs":
            os.kill(device.pid, signal.SIGKILL if how == "dies" else signal.SIGSTOP)
        assert outcomes(live, 1) == ["output_failed"]
        status = live.platform.status()
        assert (status.armed, status.pulses) == (False, 0)
        assert status.fault.startswith(f"output failed: my device.py: {cause}; ")
        assert [each.detail for each in live.seen(Notice) if each.kind == "output"] == [
            status.fault
        ]
        with pytest.raises(SpikematchError, match="not armed, since the output failed"):
            live.platform.arm()
        live.platform.disarm()
    assert device.calls() == last_calls


def test_its_death_between_pulses_is_a_fault(device):
    with device.armed() as live:
        os.kill(device.pid, signal.SIGKILL)
        until(lambda: any(each.kind == "fault" for each in live.seen(Notice)))
        assert not live.platform.status().armed


def test_a_killed_run_leaves_no_line_high(device):
    script = f"""
from platforms.loopback import *
live = Live({device.name!r}, width_us=10**7)
live.platform.arm(), live.spike(), time.sleep(60)
"""
    paths = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    with subprocess.Popen([sys.executable, "-c", script], env={"PYTHONPATH": paths}) as run:
        try:
            assert [device.call()[:4], device.call()] == ["open", "rise 0"]
        finally:
            run.kill()
    assert [device.call(), device.call()] == ["fall 0", "close"]


HEAD = "from spikematch.platforms import TtlOutput\nclass A(TtlOutput):\n    rise = print\n"


@pytest.mark.parametrize(
    ("code", "argument", "words"),
    [
        (None, "", "there is no file"),
        ("x = (", "", "SyntaxError"),
        ("import sys\nsys.exit(3)", "", r"SystemExit: 3 \(line 2\)"),
        ("", "", "it defines 0 subclasses of TtlOutput"),
        (HEAD, ":x", "A takes no argument"),
        (DEVICE, "", "Device needs an argument"),
        (HEAD + "    lines = 33", "", "from 1 to 32, not 33"),
        (HEAD, "", "is to drive line 1, but the output has only line 0"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, code, argument, words):
    if code is not None:
        (tmp_path / "bad.py").write_text(code)
    with pytest.raises(SpikematchError, match=words), ExitStack() as stack:
        stack.enter_context(Live(f"{tmp_path}/bad.py{argument}", Route(lines=(1,))))


def test_names():
    assert split_output("udp:host.py:5") == ("udp", "host.py:5")
    for text, file, argument in [
        (" a.py ", "a.py", ""),
        ("x.py.d/a b.py : c.py:5", "x.py.d/a b.py", "c.py:5"),
    ]:
        assert parse_python(split_output(text)[1]) == (Path(file), argument)


def two_outputs(device, tmp_path):
    save_units(marker_units(), tmp_path / "units.yaml")
    unit = marker_units().names[0]
    more = f"matcher: {{class: SpikeMatcher, options: {{templates: {tmp_path}/units.yaml}}}}"
    for name, output, line in ("dummy", "type: dummy", 2), ("own", f"output: '{device.name}'", 1):
        options = f"device: {{{output}}}, protocols: {{{unit}: {{pulse: [{line}]}}}}"
        more += f"\n  {name}: {{class: DigitalOutput, options: {{{options}}}}}"
    wires = "source.data=matcher, matcher=dummy, matcher=own"
    return graph_of("NlxReader", "port: 0, channelmap: {data: [0, 1, 2, 3]}", more, wires)


def test_a_graph_drives_it_beside_another_output(device, tmp_path):
    graph = two_outputs(device, tmp_path)
    with running(graph, tmp_path / "run") as run, udp_socket() as amplifier:
        run.arm()
        for packet in marker_packets(128, [(100, 0)]):
            amplifier.sendto(packet, run.granted.listen)
        pid = int(device.call().split()[1])
        assert [device.call(), device.call()] == ["rise 1", "fall 1"]
        step_until(run, lambda: run.summary()["pulses"] == 2)
        os.kill(pid, signal.SIGKILL)
        step_until(run, lambda: run.status().fault)
        run.stop()
    rows = (tmp_path / "run" / "pulses.csv").read_text().splitlines()
    assert sorted(row.split(",")[2] for row in rows[1:]) == ["2", "4"]
    assert "my device.py: its process died" in (tmp_path / "run" / "events.csv").read_text()


def test_a_servers_client_cannot_choose_the_code(device, tmp_path):
    graph = two_outputs(device, tmp_path)
    Reach([device.name]).check(graph)
    for allowed in [], [str(device.file)], [f"{device.name}:other"]:
        with pytest.raises(GraphError, match="clients may not use"):
            Reach(allowed).check(graph)
