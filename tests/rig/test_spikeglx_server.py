"""The simulated SpikeGLX, through a bare socket."""

import socket

import numpy as np
import pytest

from spikematch.rig.imec import ImecProbe
from spikematch.rig.spikeglx import SpikeGlx


class Client:
    def __init__(self, server):
        self.socket = socket.create_connection(server.address, 20)
        self.file = self.socket.makefile("rb")

    def ask(self, request):
        self.socket.sendall(request.encode() + b"\n")
        lines = []
        while (line := self.file.readline().decode().strip()) not in ("OK", ""):
            if line.startswith("ERROR"):
                return line
            if line.startswith("BINARY_DATA"):
                channels, samples = map(int, line.split()[1:3])
                data = np.frombuffer(self.file.read(2 * channels * samples), "<i2")
                assert self.file.readline() == b"OK\n"
                return data.reshape(samples, channels)
            lines.append(line)
        return lines if line else None


@pytest.fixture
def served():
    probe = ImecProbe.version_1(4, gains=(500, 250))
    with SpikeGlx(probe, buffer_s=0.004, keep_send_times=True) as server:
        client = Client(server)
        with client.socket, client.file:
            yield server, client


def test_it_describes_its_probe(served):
    _, client = served
    assert client.ask("GETSTREAMACQCHANS 2 0") == ["4 4 1"]
    assert client.ask("GETSTREAMI16TOVOLTS 2 0 0") == ["2.34375e-06"]
    assert client.ask("GETSTREAMI16TOVOLTS 2 0 1") == ["4.6875e-06"]
    assert client.ask("GETIMECCHANGAINS 0 2") == ["500 250"]
    assert {"head_numShanks=1", "ch3_x=59", "ch3_z=15", "ch3_u=1"} < set(client.ask("GETGEOMMAP 0"))
    assert "not enabled" in client.ask("GETSTREAMSAMPLERATE 0 0")


def test_whole_packets_come_back_as_clipped_counts(served):
    server, client = served
    microvolts = np.tile([234.375, 234.375, 5000, -5000], (30, 1))
    server.append(server.probe.digitise(microvolts, np.arange(30) == 13))
    assert client.ask("GETSTREAMSAMPLECOUNT 2 0") == ["24"]
    rows = client.ask("FETCH 2 0 12 100 8#0#1#2#3# 1")
    assert rows[:2].tolist() == [[100, 50, 511, -512, 0], [100, 50, 511, -512, 64]]
    assert (len(rows), len(client.ask("FETCH 2 0 24 100 -1# 1"))) == (12, 0)
    assert server.sent_at_ns([12]) == server.sent_at_ns([23])
    with pytest.raises(KeyError):
        server.sent_at_ns([11])


def test_what_has_left_the_buffer_is_too_late(served):
    server, client = served
    server.append(np.arange(240, dtype=np.int16)[:, None].repeat(9, axis=1))
    assert client.ask("FETCH 2 0 119 2 0# 1") == "ERROR FETCH: Too late."
    assert client.ask("FETCH 2 0 120 2 0# 1").tolist() == [[120], [121]]
    server.expire(200)
    assert client.ask("FETCH 2 0 199 2 0# 1") == "ERROR FETCH: Too late."


def test_a_new_run_counts_from_zero_and_may_loop(served):
    server, client = served
    server.stop_run()
    assert client.ask("ISRUNNING") == ["0"]
    assert "Not running" in client.ask("FETCH 2 0 0 12")
    server._buffer_s = 3600
    server.start_run(ImecProbe(2), np.arange(15, dtype=np.int16).reshape(5, 3))
    assert client.ask("GETSTREAMACQCHANS 2 0") == ["2 0 1"]
    while not len(rows := client.ask("FETCH 2 0 0 7 0#")):
        pass
    assert rows.ravel().tolist() == [0, 3, 6, 9, 12, 0, 3]


def test_five_errors_in_a_row_close_the_connection(served):
    _, client = served
    for request in [*["WHAT"] * 4, "GETVERSION", *["WHAT"] * 5]:
        assert client.ask(request)
    assert client.file.read() == b""
