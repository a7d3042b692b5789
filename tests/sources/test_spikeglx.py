"""The SpikeGLX client, against the simulated server and against replies that are wrong."""

import socket
import threading
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest

from spikematch.errors import SpikematchError
from spikematch.rig.imec import ImecProbe
from spikematch.rig.spikeglx import SpikeGlx
from spikematch.sources import Block, spikeglx
from spikematch.sources.spikeglx import Client, SpikeGlxSource

PROBE = ImecProbe(8)
COMMANDS = {
    *("GETVERSION", "ISRUNNING", "GETSTREAMNP", "GETSTREAMSAMPLERATE", "GETSTREAMACQCHANS"),
    *("GETSTREAMI16TOVOLTS", "GETSTREAMSAMPLECOUNT", "GETGEOMMAP", "FETCH"),
}


@contextmanager
def connected(probe=PROBE, index=0):
    with SpikeGlx(probe) as server, closing(SpikeGlxSource(*server.address, index)) as source:
        yield server, source


def silence(probe, samples):
    return np.zeros((samples, probe.columns), np.int16)


@pytest.mark.parametrize(
    "probe", [ImecProbe(shanks=4, rate_hz=30_000.123456), ImecProbe.version_1(gains=(500, 250, 50))]
)
def test_it_gives_the_ap_band_with_its_gains_geometry_and_sync_word(probe):
    rng = np.random.default_rng(0)
    microvolts, sync = rng.normal(0, 100, (600, 384)), rng.integers(2, size=600)
    with connected(probe) as (server, source):
        server.append(silence(probe, 24))
        info = source.open()
        assert source.read() is None
        server.append(probe.digitise(microvolts, sync))
        got, first = [], 24
        while block := source.read():
            assert block.first == first
            first += len(block.samples)
            got.append(np.column_stack([block.samples * info.microvolts, block.ttl]))
    got = np.vstack(got)
    assert (np.abs(got[:, :384] - microvolts) <= 0.51 * np.array(info.microvolts)).all()
    assert np.array_equal(got[:, 384], 64 * sync)
    assert (info.channels, info.rate_hz) == (384, probe.rate_hz)
    last = (3 * 250 + 59, 47 * 15) if probe.shanks == 4 else (59, 191 * 15)
    assert (info.positions_um[-1], info.shanks[-1]) == (last, probe.shanks - 1)
    assert probe.part in info.description
    assert server.commands == COMMANDS


def test_zeros_in_place_of_missed_samples_are_a_gap():
    probe = ImecProbe(32)
    rows = silence(probe, 720) + 100
    rows[30:600], rows[607] = 0, 0
    with connected(probe) as (server, source):
        source.open()
        server.append(rows)
        got = [each for _ in range(9) if (each := source.read())]
    spans = [(each.first, len(each.samples)) if isinstance(each, Block) else None for each in got]
    assert spans == [(0, 30), None, (600, 7), None, (608, 112)]
    assert "missed samples" in got[1].cause


def test_what_the_user_can_mend_is_said():
    with connected(index=1) as (server, source):
        with pytest.raises(SpikematchError, match="no imec1, as its run has only imec0"):
            source.open()
        server.stop_run()
        with pytest.raises(SpikematchError, match="not acquiring"):
            source.open()
    with (
        connected(ImecProbe(1536)) as (_, source),
        pytest.raises(SpikematchError, match="1536 channels, and the limit is 512"),
    ):
        source.open()
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(SpikematchError, match=r"refused.*Command Server"):
            SpikeGlxSource(*unused.getsockname()).open()


@pytest.mark.parametrize("change", [{"gains": (40,)}, {"rate_hz": 29_000}, {"lf_gain": 50}])
def test_a_change_that_comes_with_no_restart_is_found(monkeypatch, change):
    monkeypatch.setattr(spikeglx, "SPOT_CHECK_S", -1)
    with connected() as (server, source):
        source.open()
        assert [source.read() for _ in range(3)] == [None] * 3
        server.probe = replace(PROBE, **change)
        with pytest.raises(ConnectionError, match="settings changed"):
            [source.read() for _ in range(3)]


@pytest.mark.parametrize(
    ("last_gain", "level", "cause"), [(40, 0, "settings changed"), (80, 1, "restarted")]
)
def test_a_restart_while_it_was_away_gives_no_block(monkeypatch, last_gain, level, cause):
    monkeypatch.setattr(spikeglx, "AWAY_S", -1)
    monkeypatch.setattr(spikeglx, "SPOT_CHECK_S", 1000)
    with connected() as (server, source):
        source.open()
        for first in 0, 12:
            server.append(silence(PROBE, 12))
            assert source.read().first == first
        server.start_run(replace(PROBE, gains=(80,) * 7 + (last_gain,)))
        server.append(silence(PROBE, 48) + level)
        with pytest.raises(ConnectionError, match=cause):
            source.read()


@contextmanager
def answering(reply):
    def serve():
        with listener.accept()[0] as connection:
            connection.recv(100)
            connection.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve)
        thread.start()
        yield listener.getsockname()
        thread.join()


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"", "connection lost"),
        (b"ERROR FETCH: Low mem.\n", "Low mem"),
        (b"BINARY_DATA 2 2 uint64(0)\n1234", "in the middle"),
        (b"BINARY_DATA 2 2 uint64(0)\n123456789OK\n", "no reply of SpikeGLX"),
        (b"BINARY_DATA 2 999999999 uint64(0)\n", "999999999 samples"),
        (b"BINARY_DATA 2 -1 uint64(0)\n", "no reply of SpikeGLX"),
    ],
)
def test_a_broken_reply_gives_no_samples(reply, cause):
    with (
        answering(reply) as address,
        closing(Client(*address)) as client,
        pytest.raises(ConnectionError, match=cause),
    ):
        client.fetch(b"FETCH\n", memoryview(bytearray(64)))


def test_another_program_at_the_port_is_refused():
    with (
        answering(b"HTTP/1.1 400 Bad Request\r\n\r\n") as address,
        closing(SpikeGlxSource(*address)) as source,
        pytest.raises(SpikematchError, match="is SpikeGLX's command server"),
    ):
        source.open()
