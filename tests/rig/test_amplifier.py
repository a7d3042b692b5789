"""Only lower bounds on time are tested: a loaded machine can delay a packet, never hasten it."""

import contextlib
import json
import signal
import socket
import struct
import subprocess
import sys
import time

import numpy as np
import pytest

from spikematch import SpikematchError
from spikematch.neuralynx import RawWriter, build_packets, packet_timestamps, to_old_byte_order
from spikematch.neuralynx.pacing import schedule
from spikematch.rig import Amplifier, NetworkFaults, PulseListener, Recording, Scene

pytestmark = pytest.mark.live

COUNT = 120  # the smallest default socket buffer holds these unread
PACKETS = build_packets(np.arange(COUNT) * 125 // 4, np.arange(COUNT * 32).reshape(COUNT, 32))
TIMES_US = packet_timestamps(PACKETS)


@pytest.fixture
def receiver():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(60)
        yield listener


def receive(receiver, count):
    packets = np.array([np.frombuffer(receiver.recv(4096), np.uint32) for _ in range(count)])
    receiver.setblocking(False)
    with pytest.raises(BlockingIOError):
        receiver.recv(4096)
    return packets


def address_of(receiver):
    return f"127.0.0.1:{receiver.getsockname()[1]}"


@pytest.mark.parametrize(("old", "spin"), [(False, False), (True, True)])
def test_packets_arrive_whole_in_order_and_never_early(receiver, old, spin):
    blocks = [PACKETS[:0], PACKETS[:50], PACKETS[50:51], PACKETS[51:]]
    address = receiver.getsockname()
    amplifier = Amplifier(blocks, address, old_byte_order=old, spin=spin, buffer_us=1000)
    start_ns = time.time_ns()
    amplifier.play()
    assert np.array_equal(receive(receiver, COUNT), to_old_byte_order(PACKETS) if old else PACKETS)
    sent_ns = amplifier.sent_at_ns(TIMES_US)
    assert (sent_ns >= start_ns + TIMES_US * 1000).all()
    assert sent_ns[-1] <= time.time_ns()
    with pytest.raises(KeyError):
        amplifier.sent_at_ns([1])


def test_slow_timestamps_are_waited_for(receiver):
    amplifier = Amplifier(
        [build_packets([0, 31, 200_000], np.zeros((3, 32)))], receiver.getsockname()
    )
    start_ns = time.time_ns()
    amplifier.play()
    assert amplifier.sent_at_ns(200_000) - start_ns >= 200_000_000


def test_catching_up_is_no_burst(receiver):
    def stalling():
        yield PACKETS[:70]
        time.sleep(0.05)
        yield PACKETS[70:]

    amplifier = Amplifier(stalling(), receiver.getsockname(), buffer_us=2000)
    amplifier.play()
    assert amplifier.worst_lateness_us > 40_000
    assert np.median(np.diff(amplifier.sent_at_ns(TIMES_US[70:]))) > 15_000


def test_faults_are_seeded_and_counted(receiver):
    faults = NetworkFaults(loss=0.1, duplicates=0.1, swaps=0.1, seed=5)
    amplifiers = [Amplifier([PACKETS], receiver.getsockname(), faults=faults) for _ in range(2)]
    seen = []
    for amplifier in amplifiers:
        amplifier.play()
        receiver.settimeout(60)
        seen.append(packet_timestamps(receive(receiver, amplifier.packets_sent)))
    assert np.array_equal(*seen)
    network, steps = amplifiers[0].network, np.diff(seen[0])
    assert COUNT - len(set(seen[0])) == network.lost > 3
    assert (steps == 0).sum() == network.duplicated > 3
    assert (steps < 0).sum() == network.swapped > 3
    assert steps.min() >= -32


def test_the_schedule_survives_swaps_pauses_and_restarts():
    times_us = [5000, 5062, 5031, 5093], [9_000_000, 9_000_031, 7, 38]
    blocks = [build_packets(times, np.zeros((4, 32))) for times in times_us]
    due_us = np.concatenate([due for _, due in schedule(blocks, 32000)])
    assert np.diff(due_us, prepend=0).tolist() == [0, 62, -31, 62, 1_000_000, 31, 31, 31]


def test_an_endless_source_stops_when_asked(receiver):
    with Amplifier(Recording(Scene.random()), receiver.getsockname()) as amplifier:
        assert len(receiver.recv(4096)) == 200
        assert amplifier.playing
    assert not amplifier.playing
    assert amplifier.packets_sent > 0


def test_failures_reach_the_caller(receiver):
    too_long = build_packets([0], np.zeros((1, 20_000)))
    with pytest.raises(SpikematchError, match=r"cannot send to 127\.0\.0\.1"):
        Amplifier([too_long], receiver.getsockname()).start().wait()
    with pytest.raises(SpikematchError, match="no CPU 99999"):
        Amplifier([PACKETS], receiver.getsockname(), cpu=99999).play()
    with pytest.raises(SpikematchError, match="chances"):
        NetworkFaults(loss=0.7, swaps=0.7)


def test_the_listener_keeps_every_pulse_with_its_time_of_arrival(receiver):
    start_ns = time.time_ns()
    with PulseListener() as listener:
        receiver.sendto(b"short", listener.address)
        for index in range(50):
            receiver.sendto(struct.pack("<QII", 2**40 + index, 2**31, index), listener.address)
    assert [pulse[:3] for pulse in listener.pulses] == [(2**40 + i, 2**31, i) for i in range(50)]
    assert all(start_ns <= pulse.received_ns <= time.time_ns() for pulse in listener.pulses)
    assert listener.malformed == 1


def test_the_command_plays_the_opening_of_a_file(cli, tmp_path, receiver):
    with RawWriter(tmp_path / "a.nrd", 32, 32000) as writer:
        writer.write(PACKETS)
    done = cli("simulate", "a.nrd", "--to", address_of(receiver), "--duration", "2ms", "--json")
    assert json.loads(done.stdout)["packets"] == 64
    assert np.array_equal(receive(receiver, 64), PACKETS[:64])
    refused = cli("simulate", "a.nrd", "--to", address_of(receiver), "--noise", "3", ok=False)
    assert "--noise does not go with a raw recording" in refused.stderr


def test_the_command_sends_what_it_saves_until_interrupted(cli, tmp_path, receiver):
    scene = ["simulate", "--seed", "4", "--wires", "2", "--json"]
    saved = json.loads(cli(*scene, "--save", "rig", "--duration", "1s").stdout)
    assert saved["spike_files"] == ["rig/ST1.nst"]
    command = [sys.executable, "-m", "spikematch", *scene, "--to", address_of(receiver)]
    with contextlib.ExitStack() as stack:
        process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        stack.callback(process.kill)
        assert receiver.recv(4096) == (tmp_path / saved["test"]).read_bytes()[16384:][:200]
        process.send_signal(signal.SIGINT)
        assert json.loads(process.communicate(timeout=60)[0])["packets"] > 0
    assert process.returncode == 0
