"""Who may reach the server, and what its clients may reach through it."""

import shutil
import socket
import sys
from pathlib import Path

import pytest
import zmq

from graph.serving.server_rig import TIMEOUT_S, fed, served, spikematch_says
from spikematch.errors import SpikematchError
from spikematch.graph import (
    GraphError,
    GraphServer,
    ServerOptions,
    parse_graph,
)
from spikematch.graph.serving import make_keys
from spikematch.graph.serving.keys import public_key, secret_key
from spikematch.graph.serving.reach import Reach

pytestmark = pytest.mark.live


def save_to(client, path):
    client.destroy()
    client.build(fed(f"{{class: FileSerializer, options: {{path: '{path}'}}}}"))
    client.start()


def test_clients_stay_within_the_folders(lab):
    outside = lab.parent / "outside"
    for link in "door", "resources/graphs/door":
        (lab / link).symlink_to(outside)
    for link in "leak.yaml", "_last_graph.yaml":
        (lab / "resources/graphs" / link).symlink_to(outside / "secret.yaml")
    names = "../outside/{}", "graphs://../../../outside/{}", "door/{}", f"{outside}/{{}}"
    with served() as client:
        for name in names:
            for attempt in (
                client.build,
                client.build_file,
                client.read_graph,
                lambda path: client.build({"graph": path}),
                lambda path: client.build({"graph": "events.yaml", "options": path}),
                lambda path: client.build(
                    {"processors": {"m": {"class": "SpikeMatcher", "options": {"templates": path}}}}
                ),
            ):
                errors = set()
                for file in "secret.yaml", "absent.yaml":
                    with pytest.raises(GraphError, match="outside the server's") as refusal:
                        attempt(name.format(file))
                    errors.add(str(refusal.value).replace(file, ""))
                assert len(errors) == 1
        with pytest.raises(GraphError, match="outside the server's"):
            client.read_graph("leak.yaml")
        with pytest.raises(GraphError, match="must name its 'templates'"):
            client.build("processors: {m: {class: SpikeMatcher}}")
        assert client.resources("graphs") == ["graphs://events.yaml"]
        for name in f"{outside}/new", "../outside", "runroot://door", "run://../../../../outside":
            with pytest.raises(GraphError, match="outside the server's"):
                save_to(client, name)
        client.destroy()
        # A detour does not tell whether its folder exists.
        client.build(f"{outside}/absent/../../lab/resources/graphs/events.yaml")
        for name in "..", "../outside", str(outside), "door", "door/new", "a\0":
            for place in [name], [".", name], [".", "new", name]:
                with pytest.raises(GraphError, match="within the environment"):
                    client.start(*place)
        with pytest.raises(GraphError, match="are links"):
            client.start("g", "_last_run")
    assert [(f.name, f.read_text()) for f in outside.iterdir()] == [
        ("secret.yaml", "password: [hunter2\n")
    ]


def test_the_users_own_graph_is_not_confined(lab, receiver):
    own = lab.parent / "own"
    own.mkdir()
    text = fed(f"{{class: DigitalOutput, options: {{device: {{output: '{receiver[1]}'}}}}}}")
    (lab.parent / "outside/template.yaml").write_text(text)
    (own / "mine.yaml").write_text(f"graph: {lab.parent}/outside/template.yaml")
    with served(graph=str(own / "mine.yaml")) as client:
        assert client.resources("served") == ["served://mine.yaml"]
        client.destroy()
        with pytest.raises(GraphError, match="outside the server's"):
            client.build("served://mine.yaml")
        client.build(text)
    with served() as client, pytest.raises(GraphError, match="--allow"):
        client.build(text)


@pytest.mark.parametrize(
    ("entry", "allow"),
    [
        ("DigitalOutput, options: {device/output: 'gpio:99:3'}", "gpio:gpiochip99:2-4"),
        ("DigitalOutput, options: {device/output: 'serial:ttyX9:rts'}", "serial:/dev/ttyX9"),
        ("SerialOutput, options: {port address: /dev/ttyX9}", "serial:ttyX9:115200"),
    ],
)
def test_a_client_needs_leave_for_a_device(entry, allow):
    graph = parse_graph(fed(f"{{class: {entry}}}"))  # which opens nothing
    with pytest.raises(GraphError, match="--allow"):
        Reach(["gpio:99:4", "serial:ttyX8"]).check(graph)
    Reach([allow]).check(graph)
    Reach([]).check(parse_graph(fed("{class: SerialOutput}")))


@pytest.mark.parametrize(
    ("given", "why"), [("port: 80", "port 80"), ("address: a.test", "numbers")]
)
def test_a_clients_reader_has_limits(given, why):
    reader = f"{{class: NlxReader, options: {{channelmap: {{a: [0]}}, {given}}}}}"
    with pytest.raises(GraphError, match=why):
        Reach([]).check(parse_graph(f"processors: {{r: {reader}}}"))


def test_a_client_needs_leave_for_another_host():
    def reading(host):
        source = f"{{class: OpenEphysZMQ, options: {{address: {host}}}}}"
        return parse_graph(f"processors: {{r: {source}}}")  # which connects to nothing

    with pytest.raises(GraphError, match="--allow"):
        Reach([]).check(reading("rig.test"))
    Reach(["rig.test"]).check(reading("rig.test"))
    Reach([]).check(reading("localhost"))


def test_another_address_needs_keys_or_an_opt_out(monkeypatch):
    asked = []

    def note(options):
        asked.append(options.host)
        raise SpikematchError("nothing is bound")

    monkeypatch.setattr("spikematch.cli.serve.GraphServer", note)
    for host in "*", "192.0.2.1":
        with pytest.raises(SpikematchError, match=r"--keys.*--insecure"):
            spikematch_says("serve", "--host", host)
    for words in ["--host=*", "--insecure"], ["--host=*", "--keys=k"], ["--host=localhost"], []:
        with pytest.raises(SpikematchError, match="nothing is bound"):
            spikematch_says("serve", *words)
    assert asked == ["0.0.0.0", "0.0.0.0", "127.0.0.1", "127.0.0.1"]


def shakes_hands(zero, kind, port, key=None, server_key=None):
    refused = zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    with zero.socket(kind) as link:
        if key:
            link.curve_secretkey, link.curve_publickey = secret_key(key), public_key(key)
            link.curve_serverkey = public_key(server_key)
        with link.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | refused) as events:
            link.connect(f"tcp://127.0.0.1:{port}")
            event = int.from_bytes(events.recv_multipart()[0][:2], sys.byteorder)
            link.disable_monitor()
    return event == zmq.EVENT_HANDSHAKE_SUCCEEDED


def test_only_listed_keys_are_admitted_to_any_socket(zero, lab):
    keys = lab.parent / "keys"
    said = spikematch_says("serve", "--keys", str(keys), "--make-key", "rig")
    ours = dict(line.split() for line in said.splitlines())
    assert Path(ours["key"]).stat().st_mode & 0o077 == 0
    stranger, _ = make_keys(lab.parent / "others", "stranger")
    with pytest.raises(SpikematchError, match="exists"):
        make_keys(keys, "rig")
    with served(ours, keys=keys) as client:
        lines = client.log("STATE", timeout_s=TIMEOUT_S)
        with socket.create_server(("127.0.0.1", 0)) as free:
            data_port = free.getsockname()[1]
        client.build(fed(f"{{class: ZMQSerializer, options: {{port: {data_port}}}}}"))
        client.start()
        assert next(lines).text == "CONSTRUCTING"
        for place in (zmq.REQ, client.port), (zmq.SUB, client.log_port), (zmq.SUB, data_port):
            assert shakes_hands(zero, *place, **ours)
            assert not shakes_hands(zero, *place, stranger, ours["server_key"])
            assert not shakes_hands(zero, *place)
        (keys / "clients/rig.key").unlink()
        assert not shakes_hands(zero, zmq.REQ, client.port, **ours)
    with pytest.raises(SpikematchError, match="clients could read the keys"):
        GraphServer(ServerOptions(keys=shutil.copytree(keys, lab / "keys")))
