"""The real-time thread, live on loopback."""

import gc
import os
import signal
import struct
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest

from engine import native
from engine.synthetic import marker_packets, marker_plan
from platforms.loopback import Live, udp_socket, until
from spikematch import SpikematchError
from spikematch.engine.events import Match, Pulse
from spikematch.engine.rules import GuardRules, Route
from spikematch.platforms import open_platform

pytestmark = pytest.mark.live

TESTS = Path(__file__).parents[1]


PF_EXITING = 4


def threads():
    """One that has been joined stays listed until the kernel has reaped it."""
    found = []
    for task in Path("/proc/self/task").iterdir():
        with suppress(OSError):
            name, _, fields = (task / "stat").read_text().rpartition(")")
            if name.endswith("(spikematch-rt") and not int(fields.split()[6]) & PF_EXITING:
                found.append(task)
    return found


def thread_status(name):
    (task,) = threads()
    fields = dict(line.split(":", 1) for line in (task / "status").read_text().splitlines())
    return fields[name].strip()


def page_faults():
    (task,) = threads()
    fields = (task / "stat").read_text().split()
    return int(fields[9]) + int(fields[11])


@pytest.mark.parametrize("wait", ["spin", "block"])
def test_a_live_run_matches_as_a_replay_does(wait):
    packets = marker_packets(384, [(100, 0), (200, 1), (300, 0)])
    replay = open_platform("spp", GuardRules())
    replay.load(marker_plan((1, 0)), {})
    expected = replay.feed(packets)[1:]
    with Live(wait=wait) as live:
        live.platform.arm()
        for start in range(0, 384, 128):
            live.send(packets[start : start + 128])
    assert len(expected) == 3
    assert live.seen(Match) == expected
    assert len(live.seen(Pulse)) == live.platform.status().pulses == 2
    assert not threads()


def test_a_train_runs_on_while_no_packet_comes():
    with Live(route=Route(delay_us=30_000, pulses=3, period_us=5000)) as live:
        live.platform.arm()
        spike_us = live.spike()
        until(lambda: len(live.seen(Pulse)) == 3)
    first, second, third = (pulse.edge_us for pulse in live.seen(Pulse))
    assert first - spike_us >= 30_000
    assert min(second - first, third - second) >= 5000


def test_a_stopped_stream_is_a_fault_and_may_come_back_from_another_port():
    with Live(rules={"stream_timeout_us": 50_000}) as live, udp_socket() as restarted:
        live.platform.arm()
        time.sleep(0.1)
        assert live.platform.status().armed, "waiting for the first packet is no fault"
        live.send(live.packets(4))
        assert until(lambda: live.platform.status().fault).startswith("stream stopped")
        live.amplifier = restarted
        live.send(live.packets(4))
        status = live.platform.status()
        assert (status.armed, status.foreign) == (False, 0)
        assert status.sender == f"127.0.0.1:{restarted.getsockname()[1]}"


def test_a_host_that_stops_polling_is_a_fault():
    with Live(rules={"host_timeout_us": 600_000}) as live:
        live.platform.arm()
        for _ in range(90):
            live.platform.poll()
            time.sleep(0.01)
        assert live.platform.status().armed
        assert until(lambda: live.platform.status().fault).startswith("host silent")
        live.spike()
        assert (len(live.seen(Match)), live.seen(Pulse)) == (1, [])


def test_plans_swap_under_a_running_stream():
    plan = marker_plan()
    with udp_socket() as scope, Live(f"udp:127.0.0.1:{scope.getsockname()[1]}") as live:
        live.platform.arm()
        for line in range(32):
            for packet in live.packets(64):
                live.amplifier.sendto(packet, live.granted.listen)
            name = f"on {line}"
            live.platform.load(replace(plan, unit_names=(name,)), {name: Route(lines=(line,))})
            gc.collect(0)
            until(lambda line=line: live.platform.status().packets == 64 + 192 * line)
            assert struct.pack("<QII", live.spike(), 1 << line, 0) == scope.recv(16)
    assert [(p.unit, p.line) for p in live.seen(Pulse)] == [(f"on {n}", n) for n in range(32)]
    assert live.platform.status().lost == 0


def test_the_thread_takes_no_signal_and_no_page_fault_and_sleeps_without_a_stream():
    with (
        udp_socket() as scope,
        Live(f"udp:127.0.0.1:{scope.getsockname()[1]}", wait="spin") as live,
    ):
        faults = page_faults()
        live.platform.arm()
        live.spike()
        live.platform.load(marker_plan((0,)), {"M.0": Route()})
        live.spike()
        assert live.platform.status().pulses == 2
        assert page_faults() == faults
        blocked = int(thread_status("SigBlk"), 16)
        assert all(blocked >> (number - 1) & 1 for number in (signal.SIGINT, signal.SIGTERM))
        until(lambda: thread_status("State").startswith("S"))


@pytest.mark.parametrize("scheduler", ["fifo", "rr", "default"])
def test_what_is_granted_is_what_the_kernel_shows(scheduler):
    cpu = max(os.sched_getaffinity(0))
    before = os.sched_getaffinity(0), os.sched_getscheduler(0)
    with Live(scheduler=scheduler, priority=7, cpu=cpu, kernels="scalar") as live:
        thread, granted = int(threads()[0].name), live.granted
        names = {os.SCHED_FIFO: "fifo", os.SCHED_RR: "rr", os.SCHED_OTHER: "default"}
        assert granted.scheduler == names[os.sched_getscheduler(thread)]
        assert granted.priority == os.sched_getparam(thread).sched_priority
        assert granted.scheduler == scheduler or "scheduler" in str(live.warnings[0].message)
        assert (os.sched_getaffinity(thread), granted.cpu) == ({cpu}, cpu)
        assert granted.kernels == "scalar"
        assert before == (os.sched_getaffinity(0), os.sched_getscheduler(0))


SPINNER = """
import os, sys
from pathlib import Path
from platforms.loopback import Live, until
with Live(scheduler="fifo", priority=70, wait="spin") as live:
    def policies():
        live.send(live.packets(4))
        return Path(os.environ["MOCK_LOG"]).read_text().splitlines()
    until(lambda: len(policies()) >= int(sys.argv[1]))
"""


@pytest.fixture
def spinner_policies(tmp_path):
    """Spin under a kernel with the given throttle, until the thread has set so many policies."""
    source, log = TESTS / "c" / "mock_scheduler.c", tmp_path / "log"
    mock = native.build(source, tmp_path / "mock.so", ["-shared", "-fPIC"], folders=())

    def spin(runtime_us, count):
        given = {"LD_PRELOAD": str(mock), "MOCK_LOG": str(log), "MOCK_RUNTIME_US": str(runtime_us)}
        command = [sys.executable, "-c", SPINNER, str(count)]
        subprocess.run(command, cwd=TESTS, env=os.environ | given, check=True, timeout=120)
        return log.read_text().splitlines()

    return spin


def test_a_real_time_spinner_steps_down_and_comes_back(spinner_policies):
    assert spinner_policies(950_000, 4)[:4] == ["fifo 70", "default 0"] * 2


@pytest.mark.parametrize("runtime_us", [-1, 1_000_000])
def test_with_no_throttle_a_spinner_stays_real_time(spinner_policies, runtime_us):
    assert spinner_policies(runtime_us, 1) == ["fifo 70"]


UNPRIVILEGED = """
import encodings.idna, os, resource
from platforms.loopback import Live, marker_packets
marker_packets(1)
for limit in resource.RLIMIT_RTPRIO, resource.RLIMIT_MEMLOCK:
    resource.setrlimit(limit, (0, 0))
if os.getuid() == 0:
    os.setuid(65534)
with Live(scheduler="fifo") as live:
    live.platform.arm()
    live.spike()
print(live.granted.scheduler, live.granted.memory_locked, live.platform.status().pulses)
print(*(warning.message for warning in live.warnings))
"""


def test_it_runs_without_privileges_and_says_so():
    command = [sys.executable, "-c", UNPRIVILEGED]
    result, warned = subprocess.check_output(command, cwd=TESTS, text=True).splitlines()
    assert result == "default False 1"
    assert "no permission for the fifo scheduler" in warned
    assert "no permission to lock memory" in warned


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cpu": 1000}, "no CPU 1000"),
        ({"cpu": -1}, "no CPU -1"),
        ({"scheduler": "fast"}, "not a scheduler"),
        ({"scheduler": "rr", "priority": 100}, "from 1 to 99"),
        ({"wait": "nap"}, "not a way to wait"),
        ({"kernels": "mmx"}, "no 'mmx' kernels"),
        ({"listen": ("127.0.0.1", 70_000)}, "cannot listen on 127.0.0.1:70000"),
    ],
)
def test_bad_options_are_refused_and_leave_no_thread(options, message):
    with pytest.raises(SpikematchError, match=message):
        Live(**options)
    assert not threads()


def test_a_port_in_use_is_refused():
    with udp_socket() as holder, pytest.raises(SpikematchError, match="already in use"):
        Live(listen=holder.getsockname())


def test_the_two_sides_of_the_engine_do_not_race(tmp_path):
    # GCC warns of the forwarder's fence, which is for a device and is not run here.
    flags = ["-O1", "-g", "-fsanitize=thread", "-Wno-tsan", "-Wno-unknown-warning-option"]
    program = native.build(TESTS / "c" / "two_threads.c", tmp_path / "threads", flags)
    (tmp_path / "plan").write_bytes(marker_plan().image)
    marks = [(sample, 0) for sample in range(100, 20_000, 20)]
    marker_packets(20_000, marks).tofile(tmp_path / "packets")
    # ThreadSanitizer cannot start under the wide address randomisation of recent kernels.
    command = ["setarch", "-R", program, "plan", "packets", "20000"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    words = done.stdout.split()
    count = dict(zip(words[::2], map(int, words[1::2]), strict=True))
    assert min(count.values()) > 0, count
    assert count["tapped"] + count["tap_lost"] == count["packets"] == 20_000
    made = count["matches"] + count["pulses"] + count["plans"] + len(["armed", "disarmed"])
    assert count["events"] + count["events_lost"] == made
