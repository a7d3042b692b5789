"""Try to break a live, armed run. `Rig.check_promises` judges what is left of it."""

import ctypes
import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from engine.synthetic import marker_packets, marker_units
from platforms.loopback import udp_socket
from runs.fault_rig import (
    PEAKS,
    SPIKES,
    STRETCH,
    STRETCH_US,
    Rig,
    tetrode_packets,
    tetrode_units,
    times_us,
)
from runs.live_run import GENTLE, until
from spikematch import SpikematchError, SpikematchWarning, control
from spikematch.control.client import request
from spikematch.engine import compile_plan
from spikematch.engine.driver import EVENT_CAPACITY
from spikematch.engine.events import Match, Pulse, Refusal
from spikematch.neuralynx import build_packets
from spikematch.runs.history import History
from spikematch.units import save_units

pytestmark = pytest.mark.live

PTRACE_SEIZE, PTRACE_INTERRUPT, PTRACE_DETACH = 0x4206, 0x4207, 17


@pytest.fixture
def out(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@contextmanager
def meanwhile(*jobs):
    """Repeat each job on a thread of its own."""
    done = threading.Event()

    def repeat(job):
        while not done.is_set():
            job()

    with ThreadPoolExecutor(len(jobs)) as pool:
        futures = [pool.submit(repeat, job) for job in jobs]
        try:
            yield
        finally:
            done.set()
        for future in futures:
            future.result()


def test_loss(out, rng):
    with Rig(out) as rig:
        assert rig.play() == SPIKES
        lost = 0
        # A hole at every place in and around a spike of each unit, short and long.
        for length in 1, 3, 40:
            for offset in range(-60, 30):
                packets = rig.stretch()[:400]
                holes = [peak + offset + n for peak in PEAKS[:2] for n in range(length)]
                rig.play(np.delete(packets, holes, axis=0))
                lost += len(holes) + STRETCH - 400
        assert 0 < len(rig.arrivals) - SPIKES < 3 * 90 * 2

        # What is left of a slow wave can have exactly a spike's samples.
        slow_us = rig.next_us + np.cumsum(rng.integers(2, 5, STRETCH)) * 10**6 // 32_000
        assert rig.play(tetrode_packets(slow_us)) == 0
        lost += round((slow_us[-1] - rig.next_us) * 0.032) + 1 - STRETCH
        rig.next_us = int(slow_us[-1]) + 31

        assert rig.play() == SPIKES
        assert rig.check_promises()["lost"] == lost
        assert sum(int(gap.split()[-1]) for gap in rig.notices("gap")) == lost


def test_reordering(out):
    with Rig(out) as rig:
        assert rig.play() == SPIKES
        swaps = 0
        for distance in 1, 8:
            for offset in range(-48, 32, 4):
                packets = rig.stretch()
                early = np.array(PEAKS) + offset + np.arange(SPIKES) // 2 % 4
                late = early + distance
                packets[early], packets[late] = packets[late], packets[early]
                rig.play(packets)
                swaps += SPIKES * distance
        assert rig.play() == SPIKES
        summary = rig.check_promises()
    assert (summary["reordered"], summary["lost"], summary["duplicates"]) == (swaps, 0, 0)


def test_duplicates(out):
    with Rig(out) as rig:
        assert rig.play() == SPIKES
        assert rig.play(np.repeat(rig.stretch(), 2, axis=0)) == SPIKES
        packets = rig.stretch()
        assert rig.play(np.repeat(packets.reshape(-1, 40, 50), 2, axis=0).reshape(-1, 50)) == SPIKES
        assert rig.play(packets) == 0
        assert rig.play() == SPIKES
        summary = rig.check_promises()
    # A copy from over 64 packets ago cannot be told from a straggler.
    assert (summary["duplicates"], summary["reordered"]) == (2 * STRETCH + 64, STRETCH - 64)


@contextmanager
def suspended(rig):
    rig.process.send_signal(signal.SIGSTOP)
    os.waitpid(rig.process.pid, os.WUNTRACED)
    yield
    rig.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize(("stalled", "spikes"), [("sender", SPIKES), ("run", 1)])
def test_a_backlog(out, stalled, spikes):
    def play_on_time():
        rig.next_us = max(rig.next_us, epoch_us + round(time.monotonic() * 1e6))
        return rig.play(rig.stretch()[:200])

    with Rig(out, "--max-lateness=200ms") as rig:
        epoch_us = rig.next_us - round(time.monotonic() * 1e6)
        until(play_on_time)
        held_up = range(rig.next_us, rig.next_us + STRETCH_US)
        if stalled == "sender":
            time.sleep(0.6)
            rig.play()
        else:
            with suspended(rig):
                rig.blast(rig.stretch()[:200])  # the smallest receive buffer holds no more
                time.sleep(0.6)
        rig.settle()
        until(play_on_time)
        rig.check_promises()
    reasons = [each.reason for each in rig.logged(Refusal) if each.timestamp_us in held_up]
    assert reasons == ["late"] * spikes
    assert not [edge_us for edge_us, _ in rig.arrivals if edge_us in held_up]


def test_a_long_suspension_overflows_the_socket_and_is_a_fault(out):
    with Rig(out, "--stream-timeout=1500ms") as rig:
        assert rig.play() == SPIKES
        with suspended(rig):
            until(lambda: rig.blast(rig.stretch()) or rig.dropped())
            time.sleep(1.5)
        rig.settle()
        assert rig.play() == 0
        assert control.status()["fault"].startswith("stream stopped")
        assert len(rig.arrivals) == SPIKES
        control.arm()
        assert rig.play() == SPIKES
        assert rig.dropped() == rig.check_promises()["lost"]


def test_a_second_sender(out):
    with Rig(out) as rig, udp_socket() as stranger:
        assert rig.play() == SPIKES
        # Its clock is a little ahead, so each of its packets would be the newest.
        theirs, ours = tetrode_packets(times_us(rig.next_us + 3000)), rig.stretch()
        for start in range(0, STRETCH, 40):
            rig.play(theirs[start : start + 40], stranger)
            rig.play(ours[start : start + 40])
        assert rig.play() == SPIKES
        summary = rig.check_promises()
        assert summary["sender"] == f"127.0.0.1:{rig.amplifier.getsockname()[1]}"
    assert (summary["foreign"], summary["lost"], summary["pulses"]) == (STRETCH, 0, 3 * SPIKES)


def nearly_valid(rng, start_us):
    """Spikes at false times, in packets that each have one thing wrong."""
    packets = tetrode_packets(times_us(start_us + 3000, 400))
    flipped, header = packets.copy(), packets.copy()
    flipped[np.arange(400), rng.integers(0, 50, 400)] ^= np.uint32(1 << rng.integers(32))
    header[:, [rng.integers(3), -1]] ^= np.uint32(4)  # and the check word agrees
    return flipped, header, packets[:, :-1], np.pad(packets, ((0, 0), (0, 1)))


@pytest.mark.parametrize(("source", "count"), [("stranger", "foreign"), ("amplifier", "invalid")])
def test_a_flood_of_garbage(out, rng, source, count):
    overlong = marker_packets(1, channels=512).tobytes() * 2
    sent = 0

    def flood():
        nonlocal sent
        noise = rng.integers(0, 256, (400, rng.choice([1, 199, 200, 1000])), np.uint8)
        for packets in noise, *nearly_valid(rng, rig.next_us):
            rig.blast(packets, sender)
        for datagram in b"", overlong, rng.bytes(9000):
            sender.sendto(datagram, rig.address)
        sent += 5 * 400 + 3

    with Rig(out) as rig, udp_socket() as stranger:
        sender = stranger if source == "stranger" else rig.amplifier
        assert rig.play() == SPIKES
        with meanwhile(flood):
            while sent < 200_000:
                for packets in np.split(rig.stretch(), SPIKES):
                    rig.blast(packets)
                    rig.note_edges()
                    time.sleep(0.002)
            assert control.status()["armed"]
        rig.settle()
        assert rig.play() == SPIKES
        dropped, summary = rig.dropped(), rig.check_promises()
    assert summary[count] + dropped - summary["lost"] == sent
    assert summary["packets"] + summary["lost"] == len(rig.spikes) // SPIKES * STRETCH


def test_wild_timestamps(out):
    def wild(timestamp_us):
        return tetrode_packets(np.array([timestamp_us], np.uint64))

    with Rig(out, "--record") as rig, udp_socket() as stranger:
        assert rig.play() == SPIKES
        far = 0, 10**6, 10**12, 2**63, 2**64 - 1
        for sender in stranger, rig.amplifier:
            for timestamp_us in far:
                packets = rig.stretch()
                rig.play(packets[: PEAKS[3]])
                rig.play(wild(timestamp_us), sender)
                rig.play(packets[PEAKS[3] :])
                rig.regain_trust()
        # One that is under a second ahead is believed, and hides the stream until then.
        rig.play(wild(rig.next_us + 2 * STRETCH_US - 31))
        assert [rig.play() for _ in range(3)] == [0, 0, SPIKES]
        summary = rig.check_promises()
    assert summary["foreign"] == summary["restarts"] == summary["pauses"] == len(far)
    assert len(rig.notices("restart")) == len(far)


def test_an_amplifier_that_restarts_at_once(out):
    with Rig(out) as rig:
        assert rig.play() == SPIKES
        for rig.next_us, channels in (5 * 10**6, 32), (6 * 10**6, 64), (0, 32):
            rig.regain_trust(channels)
            # It is cut off at the peak of a spike.
            assert rig.play(rig.stretch(channels)[: PEAKS[-1] - 2]) == SPIKES - 1
        summary = rig.check_promises()
    assert (summary["restarts"], summary["fault"]) == (3, None)
    assert summary["before_restart"] == {"matches": SPIKES, "pulses": SPIKES}


def test_an_amplifier_that_comes_back_on_another_port_must_be_armed_again(out):
    with Rig(out, "--stream-timeout=1500ms") as rig, udp_socket() as restarted:
        assert rig.play() == SPIKES
        fault = until(lambda: control.status()["fault"])
        rig.next_us = 0
        assert rig.play(rig.stretch(64), restarted) == 0
        control.arm()
        rig.regain_trust(64, restarted)
        assert rig.play(rig.stretch(64), restarted) == SPIKES
        summary = rig.check_promises()
        assert summary["sender"] == f"127.0.0.1:{restarted.getsockname()[1]}"
    assert (summary["restarts"], summary["channels"], summary["foreign"]) == (1, 64, 0)
    assert fault.startswith("stream stopped")
    assert f"fault: {fault}" in rig.errors


def test_an_amplifier_that_comes_back_with_too_few_channels(out, tmp_path):
    units = tetrode_units()
    save_units(replace(units, sites=units.sites + marker_units((40,)).sites), tmp_path / "64.yaml")
    with Rig(out, "--templates", tmp_path / "64.yaml", "--record") as rig:
        assert rig.play(rig.stretch(64)) == SPIKES
        rig.next_us = 0
        assert rig.play() == 0
        control.arm()
        assert rig.play() == 0
        assert control.status()["fault"].startswith("too few channels")
        rig.play(rig.stretch(64)[:50])
        control.arm()
        rig.regain_trust(64)
        assert rig.play(rig.stretch(64)) == SPIKES
        assert rig.check_promises(status=1)["restarts"] == 2
    assert "the recording is incomplete" in rig.errors


@pytest.fixture
def small_disk(tool, tmp_path):
    """A real file system that only a private namespace sees: its path, and the way in."""
    disk = tmp_path / "disk"
    disk.mkdir()
    script = 'mount -t tmpfs -o size=4m none "$0" && echo mounted && exec cat'
    command = [tool("unshare"), "-rm", "sh", "-c", script, disk]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not holder.stdout.readline():
            (pytest.fail if os.environ.get("CI") else pytest.skip)("this needs user namespaces")
        enter = [tool("nsenter"), f"-t{holder.pid}", "-U", "-m", "--preserve-credentials"]
        yield disk, Path(f"/proc/{holder.pid}/root{disk}"), enter


def check_disarmed_for_good(rig):
    with pytest.raises(SpikematchError, match=r"not armed, since .* cannot be written"):
        control.arm()
    assert rig.play() == 0


def test_a_full_disk(small_disk):
    inside, outside, enter = small_disk
    with Rig(outside / "run", "--out", inside / "run", launcher=enter) as rig:
        assert rig.play() == SPIKES
        with meanwhile(rig.play):
            with pytest.raises(OSError, match="No space"):
                (outside / "filler").write_bytes(bytes(5 << 20))
            until(lambda: control.status()["log_error"])
        check_disarmed_for_good(rig)
        summary = rig.check_promises(status=1)
    assert "No space left" in summary["log_error"]
    assert "disarmed, since" in rig.errors
    assert len(rig.notices("disarmed")) == 1


def test_a_run_does_not_start_on_a_disk_that_is_nearly_full(small_disk):
    inside, outside, enter = small_disk
    (outside / "filler").write_bytes(bytes(7 << 19))
    command = [*enter, sys.executable, "-m", "spikematch", "run", *GENTLE, "--out", inside / "run"]
    control.activate(tetrode_units())
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "is full; make room" in done.stderr) == (1, True)
    assert not (outside / "run").exists()


def test_a_table_that_can_grow_no_more_costs_no_pulse(out):
    with Rig(out) as rig:
        assert rig.play() == SPIKES
        control.disarm()
        for _ in range(40):
            rig.play()
        until(lambda: len(rig.logged(Match)) == 41 * SPIKES)
        most = (out / "matches.csv").stat().st_size + 10 * SPIKES * 30
        resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (most, most))
        control.arm()
        with meanwhile(rig.play):
            until(lambda: control.status()["log_error"])
        check_disarmed_for_good(rig)
        assert "too large" in rig.check_promises(status=1)["log_error"]


def test_a_vanished_output(out):
    far, near = pty.openpty()
    with Rig(out, f"--ttl=serial:{os.ttyname(near)}") as rig:
        rig.play()
        until(lambda: len(rig.logged(Pulse)) == SPIKES)
        received = b""
        while len(received) < SPIKES:
            received += os.read(far, 999)
        assert received == b"\1" * SPIKES
        # A byte has no timestamp, so each is taken for the row in its place.
        rig.arrivals += [(pulse.timestamp_us, time.monotonic()) for pulse in rig.logged(Pulse)]
        os.close(far)
        os.close(near)
        rig.play()
        control.arm()
        rig.play()
        summary = rig.check_promises()
    assert summary["fault"].startswith("output failed: Input/output error")
    assert (summary["matches"], summary["refusals_by_reason"]) == (3 * SPIKES, {"output_failed": 2})
    assert rig.errors.count("fault: output failed") == 2


@contextmanager
def host_thread_stopped(rig):
    """As a debugger stops one thread. A signal would stop them all."""

    def ptrace(action):
        libc = ctypes.CDLL(None, use_errno=True)
        assert not libc.ptrace(action, rig.process.pid, None, None), os.strerror(ctypes.get_errno())

    ptrace(PTRACE_SEIZE)
    ptrace(PTRACE_INTERRUPT)
    os.waitpid(rig.process.pid, 0)
    yield
    ptrace(PTRACE_DETACH)


def test_a_stopped_host_thread(out):
    with Rig(out, "--host-timeout=2s") as rig:
        assert rig.play() == SPIKES
        with host_thread_stopped(rig):
            assert rig.play() == SPIKES
            time.sleep(2.1)
            assert rig.play() == 0
        assert control.status()["fault"].startswith("host silent")
        assert rig.play() == 0
        control.arm()
        assert rig.play() == SPIKES
        assert rig.check_promises()["matches"] == 5 * SPIKES


def test_a_storm_of_gaps_does_not_crowd_pulses_out_of_the_log(out, rng):
    with Rig(out) as rig:
        assert rig.play() == SPIKES
        ticks = np.cumsum(rng.integers(2, 5, EVENT_CAPACITY))
        storm = build_packets(rig.next_us + ticks * 10**6 // 32_000, np.zeros((len(ticks), 32)))
        rig.next_us += int(ticks[-1] + 2) * 10**6 // 32_000
        with host_thread_stopped(rig):
            rig.play(storm)
            assert rig.play() == SPIKES
        summary = rig.check_promises()
    assert 0 < summary["events_lost"] == len(storm) + 1 - len(rig.notices("gap"))


def test_a_thousand_uploads(out, tmp_path):
    def prepared(order):
        # Units change places, so a plan with the other's names would pulse for the wrong one.
        save_units(tetrode_units(order), tmp_path / "units.yaml")
        plan = asdict(compile_plan(tetrode_units(order)))
        return plan, [plan.pop("image"), (tmp_path / "units.yaml").read_bytes()]

    def upload(count):
        for turn in range(count):
            request("load", *uploads[turn % 2], timeout_s=60)

    def footprint():
        process = Path(f"/proc/{rig.process.pid}")
        pages = int((process / "statm").read_text().split()[1])
        return pages * resource.getpagesize(), len(list((process / "fd").iterdir()))

    uploads = prepared(-1), prepared(1)
    with Rig(out) as rig:
        assert rig.play() == SPIKES
        with meanwhile(rig.play):
            upload(100)
            memory, descriptors = footprint()
            upload(899)
            assert control.activate(tetrode_units())
        assert rig.play() == SPIKES
        until(lambda: footprint()[1] <= descriptors)
        # Each upload adds a line to the summary.
        assert footprint()[0] - memory < 3 << 20
        summary = rig.check_promises()
    assert (summary["packets"], summary["lost"]) == (len(rig.spikes) // SPIKES * STRETCH, 0)
    assert len(summary["uploads"]) == len(rig.notices("plan")) == 1001
    assert len({upload["after_us"] for upload in summary["uploads"]}) > 100, "no stream ran"
    assert summary["pulses"] >= len(rig.spikes) - 1000, "a swap hides at most one spike"


def test_sigkill(out, tmp_path):
    with Rig(out) as rig:
        until(lambda: rig.play() and time.monotonic() > rig.arrivals[0][1] + 1.5, nap_s=0.05)
        rig.blast(rig.stretch())
        rig.kill()
        summary = rig.check_promises()
    assert summary["ended"] is None
    assert summary["pulses"] > 0
    with Rig(tmp_path / "next", f"--listen=127.0.0.1:{rig.address[1]}") as successor:
        assert control.status()["folder"] == str(successor.folder)
        assert successor.play() == SPIKES


def test_sigkill_before_the_summary_tells_of_an_upload_and_a_restart(out, tmp_path):
    units = tetrode_units()
    with Rig(out) as rig:
        assert rig.play() == SPIKES
        until(lambda: (rig.summary()["latency_us"] or {}).get("count") == SPIKES)
        shutil.copy(out / "summary.json", tmp_path)
        with pytest.warns(SpikematchWarning, match="new units"):
            control.activate(replace(units, sites=units.sites + marker_units((9,)).sites))
        rig.next_us = 0
        rig.regain_trust()
        until(lambda: rig.notices("restart"))
        rig.kill()
        shutil.copy(tmp_path / "summary.json", out)  # in case the test was slower than a second
        rig.check_promises()
    with pytest.warns(SpikematchWarning, match="restarted"):
        kinds = [type(event) for event in History(out).events()]
    assert kinds.count(Pulse) == kinds.count(Match) == SPIKES
