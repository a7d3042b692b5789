"""What every test of the server starts with."""

import pytest
import zmq

from graph.serving.server_rig import EVENTS, TIMEOUT_S
from platforms.loopback import udp_socket


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    """The working folder, beside an empty home and a file that clients must not see."""
    for name in "user", "lab/resources/graphs", "outside":
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "outside/secret.yaml").write_text("password: [hunter2\n")
    (tmp_path / "lab/resources/graphs/events.yaml").write_text(EVENTS)
    monkeypatch.setenv("HOME", str(tmp_path / "user"))
    monkeypatch.chdir(tmp_path / "lab")
    return tmp_path / "lab"


@pytest.fixture
def zero():
    context = zmq.Context()
    context.linger, context.rcvtimeo = 0, TIMEOUT_S * 1000
    yield context
    context.destroy()


@pytest.fixture
def receiver():
    with udp_socket() as listener:
        yield listener, f"udp:127.0.0.1:{listener.getsockname()[1]}"
