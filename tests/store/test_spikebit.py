"""Clients that send as SpikeBit's do, on loopback."""

import re
import signal
import socket

import h5py
import numpy as np
import pytest

from spikematch.cli import store as command
from spikematch.errors import SpikematchError
from spikematch.store import Hit, Listener, Query, StoreServer, open_store, spikebit
from spikematch.store.spikebit import receive_spikebit
from store.store_rig import numbered, serving, until

ANYWHERE = "127.0.0.1", 0


@pytest.fixture
def path(tmp_path):
    return tmp_path / "spikes.h5"


def word_major(rows, bins):
    return b"".join(rows[first : first + bins].T.tobytes() for first in range(0, len(rows), bins))


def send(address, content, piece=1 << 30):
    with socket.create_connection(address, 20) as client:
        for first in range(0, len(content), piece):
            client.sendall(content[first : first + piece])


def stored(path):
    with h5py.File(path) as file:
        return file["spikes"][:]


def gone(log):
    return [line for line in log if " bins, " in line]


@pytest.mark.parametrize("time_major", [False, True])
@pytest.mark.parametrize(
    ("words", "bins", "messages"), [(1, 1, 40_000), (3, 20, 600), (2, 9000, 2), (2500, 500, 2)]
)
def test_the_file_is_what_was_sent(path, words, bins, messages, time_major):
    rows, log = numbered(0, bins * messages, words), []
    with StoreServer(path, ANYWHERE, log=log.append) as server:
        [address] = receive_spikebit(server, ANYWHERE, words, bins, time_major=time_major)
        send(address, rows.tobytes() if time_major else word_major(rows, bins), 4099)
        until(lambda: gone(log))
    np.testing.assert_array_equal(stored(path), rows)


def test_connections_follow_on_in_order_without_their_cut_messages(path):
    rows, log = numbered(0, 160, 3), []
    for run, half in enumerate(np.split(rows, 2), 1):
        with StoreServer(path, ANYWHERE, origin_us=7000, log=log.append) as server:
            [address] = receive_spikebit(server, ANYWHERE, 3, 4)
            for part in np.split(half, 10):
                send(address, word_major(part, 4) + b"\xff" * 47)
            until(lambda run=run: len(gone(log)) == 10 * run)
    np.testing.assert_array_equal(stored(path), rows)
    assert all("dropped, with 47 of 48 bytes" in line for line in gone(log))
    with StoreServer(path, ANYWHERE) as server, pytest.raises(SpikematchError, match="--words 3"):
        receive_spikebit(server, ANYWHERE, 4, 4)


def test_a_listener_hears_of_a_message_and_a_second_client_is_sent_away(path, monkeypatch):
    monkeypatch.setattr(spikebit, "TIMEOUT_S", 0.05)
    rows, log = np.array([[0, 0], [0, 2]], np.uint32), []
    with StoreServer(path, ANYWHERE, log=log.append) as server:
        [address] = receive_spikebit(server, ANYWHERE, 2, 2, systems=[5])
        with (
            Listener(server.address, [Query("q", "mask", ["session5/33"])]) as listener,
            socket.create_connection(address, 20) as client,
        ):
            send(address, b"\xff" * 16)
            assert "another client" in until(lambda: gone(log))[0]
            client.sendall(word_major(rows, 2))
            assert listener.hits(20) == [Hit("q", 2000, 1)]
    np.testing.assert_array_equal(stored(path), rows)


def test_a_listener_at_the_wrong_port_is_told_and_stores_nothing(path):
    with StoreServer(path, ANYWHERE) as server:
        [address] = receive_spikebit(server, ANYWHERE, 1, 1)
        for key in None, b"sixteen bytes or more":
            with pytest.raises(SpikematchError, match=f"use port {server.address[1]}"):
                Listener(address, [Query("q", "mask", ["0"])], key=key)
    assert not len(stored(path))


def test_only_allowed_hosts_may_send(path):
    log = []
    with StoreServer(path, ANYWHERE, log=log.append) as server:
        with pytest.raises(SpikematchError, match=r"no key.*--allow"):
            receive_spikebit(server, ("0.0.0.0", 0), 1, 1)
        [address] = receive_spikebit(server, ANYWHERE, 1, 1, allow=["127.0.0.2/31"])
        for last in 1, 3:
            with socket.create_connection(address, 20, (f"127.0.0.{last}", 0)) as client:
                client.sendall(bytes([last, 0, 0, 0]))
        until(lambda: len(gone(log)) == 2)
    assert stored(path).tolist() == [[3]]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_the_command_keeps_all_of_two_systems(path, ending):
    rows, options = numbered(0, 12_000, 200), ["--words", 100, "--systems", 2, "--store-port", 0]
    with serving(path, "--spikebit", *options) as server:
        second = "127.0.0.1", int(re.search(r":(\d+)", server.stderr.readline())[1])
        send(second, word_major(rows[:, 100:], 20))
        with open_store(path) as store:
            until(lambda: store.refresh() or store.bins == len(rows))
        send(server.address, word_major(rows[:, :100], 20))
        server.send_signal(ending)
        assert server.wait(20) == 0
    np.testing.assert_array_equal(stored(path), rows)


def test_the_command_starts_though_the_port_for_listeners_is_taken(path, monkeypatch, capsys):
    monkeypatch.setattr(command, "on_ending_signal", lambda handler: None)
    with socket.create_server(ANYWHERE) as other:
        monkeypatch.setattr(command, "DEFAULT_PORT", taken := other.getsockname()[1])
        options = [str(path), "--spikebit", "--port", "0", "--duration", "1ms"]
        command.serve(options, standalone_mode=False)
        assert int(re.search(r"listeners go to .*?:(\d+)", capsys.readouterr().err)[1]) != taken
        with pytest.raises(SpikematchError, match="cannot listen"):
            command.serve([*options, "--store-port", str(taken)], standalone_mode=False)
