import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import zmq

from spikematch import SpikematchError, control
from spikematch.control import protocol, registry
from spikematch.control.client import request, send
from spikematch.control.server import Server

ECHO = {"echo": lambda got: {**got.arguments, "sizes": list(map(len, got.attachments))}}


def served(server, call, *arguments):
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(call, *arguments)
        while not answer.done():
            server.serve(0.01)
        return answer.result()


def test_commands_are_answered_in_a_home_too_long_for_a_socket_path(tmp_path, monkeypatch):
    home = tmp_path / ("long " * 40).strip()
    monkeypatch.setenv("SPIKEMATCH_HOME", str(home))
    with closing(Server(ECHO)) as server:
        assert served(server, request, "echo", {"a": 1}, [b"abc"]) == {"a": 1, "sizes": [3]}
        assert (home / "control").stat().st_mode & 0o777 == 0o700
        with pytest.raises(SpikematchError, match="no command 'dance'"):
            served(server, request, "dance")
    with pytest.raises(control.NoEngineError):
        control.status()


def test_a_stale_socket_is_no_engine_and_no_obstacle():
    with protocol.socket_path() as path, socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(path))
    with pytest.raises(control.NoEngineError):
        control.status()
    with closing(Server(ECHO)) as server:
        assert served(server, request, "echo") == {"sizes": []}


def test_after_a_time_out_arm_is_dropped_and_disarm_is_done():
    done = []
    commands = dict.fromkeys(["arm", "disarm"], lambda got: done.append(got.command) or {})
    with closing(Server(commands | ECHO)) as server:
        for command in commands:
            with pytest.raises(SpikematchError, match="did not answer"):
                request(command, timeout_s=0.6, better_late=command == "disarm")
        served(server, request, "echo")
    assert done == ["disarm"]


@pytest.mark.parametrize("junk", [b"", b"[]", b"\xff", b'{"version": 1}', b'{"version": 99}'])
def test_junk_gets_an_error(junk):
    def send_junk():
        with protocol.socket_path() as path, zmq.Context() as zero, zero.socket(zmq.REQ) as link:
            link.connect(f"ipc://{path}")
            link.send(junk)
            return link.recv_json()

    with closing(Server(ECHO)) as server:
        assert list(served(server, send_junk)) == ["error"]


def test_an_arm_is_dropped_after_a_later_disarm_and_when_meant_for_another_run(monkeypatch):
    done = []
    commands = dict.fromkeys(["arm", "disarm"], lambda got: done.append(got.command) or {})
    with closing(Server(commands, folder="/old")) as server:
        [old] = registry.running()
        server.set_folder("/new")
        with pytest.raises(SpikematchError, match="/old has ended"):
            served(server, send, old, "arm")
        served(server, send, old, "disarm")
        before = protocol.now()
        served(server, control.disarm)
        monkeypatch.setattr(protocol, "now", lambda: before)
        with pytest.raises(SpikematchError, match="a disarm came after"):
            served(server, control.arm)
    assert done == ["disarm", "disarm"]
