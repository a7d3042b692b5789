"""`spikematch serve`, as Falcon's clients meet it."""

import json
import os
import pty
import re
import shutil
import subprocess
import sys
import termios
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
import zmq

from graph.serving.server_rig import (
    CALM,
    EVENTS,
    TIMEOUT_S,
    Outsider,
    fed,
    served,
    spikematch_says,
)
from runs.live_run import until
from spikematch import control
from spikematch.control.client import request
from spikematch.errors import SpikematchError, SpikematchWarning
from spikematch.graph import (
    EVENT,
    Client,
    GraphError,
    Option,
    Port,
    PythonProcessor,
    ServerOptions,
    catalogue,
    options,
)
from spikematch.graph.serving import commands, read_configuration

pytestmark = pytest.mark.live


@contextmanager
def command(*arguments, stdin=subprocess.DEVNULL):
    """The real one. Gives its process and its two ports."""
    words = "serve", "--port=0", "--log-port=0", "--scheduler=default", "--wait=block", *arguments
    said, shown = Path("../stderr"), Path("../stdout")
    with said.open("w") as errors, shown.open("w") as out:
        line = [sys.executable, "-m", "spikematch", *words]
        process = subprocess.Popen(line, stdin=stdin, stdout=out, stderr=errors)
    try:
        pattern = r"commands on 127.0.0.1:(\d+), and the log on port (\d+)"
        found = until(lambda: re.search(pattern, said.read_text()) or process.poll())
        assert process.poll() is None, said.read_text()
        yield process, int(found[1]), int(found[2])
    finally:
        process.kill()
        process.wait()
    assert "Traceback" not in said.read_text()


def test_a_falcon_client_is_served_unchanged(zero, lab):
    with command("-d") as (process, *ports):
        ask = Outsider(zero, *ports)
        info = ask.map("info")
        assert info.pop("spikematch version")
        assert info == {
            "Falcon version": "1.3.0",
            "run_environment_root": str(lab),
            "resource_root": str(lab / "resources"),
            "graph_state": "NOGRAPH",
            "default_test_flag": False,
        }
        for words, flag in ([], True), ([], False), (["on"], True), (["false"], False):
            assert ask("test", *words) == ["OK"]
            assert ask.map("info")["default_test_flag"] is flag
        for words in ["test", "maybe"], ["dance"], ["resources"], ["resources", "graphs", "no"]:
            assert [(reply := ask(*words))[0], len(reply)] == ["ERR", 2]
        for action in "start", "test", "stop":
            assert ask("graph", action)[:2] == ["ERR", "InvalidStateError"]
        assert ask("graph", "run")[:2] == ask("graph")[:2] == ["ERR", "exception"]
        assert ask("graph", "yaml") == ask("resources", "list", "filters") == [""]
        assert ask("resources", "list") == ["resources://graphs/events.yaml"]
        assert ask.map("resources", "graphs", "graphs://events.yaml") == {
            "falcon": {"version": "1.0.0"},
            "graph": yaml.safe_load(EVENTS),
        }

        for text, kind in {
            "processors: {a: {class: Nothing}}": "InvalidProcessorError",
            "processors: {a: {class: DummySink}}": "InvalidGraphError",
            "processors: {a: {class: EventSource, options: {pace: 1}}}": "exception",
            "processors: [\n  a: }": "exception",
            "absent.yaml": "exception",
        }.items():
            assert ask("graph", "build", text)[:2] == ["ERR", kind]
            assert ask.states(2) == ["CONSTRUCTING", "NOGRAPH"]
        builds = ("build", EVENTS), ("build", "events.yaml"), ("buildfile", "graphs://events.yaml")
        for how in *builds, ("build", str(lab / "resources/graphs/_last_graph.yaml")):
            assert ask("graph", "destroy") == ask("graph", *how) == ["OK"]
            assert ask.states(4) == ["NOGRAPH", "CONSTRUCTING", "PREPARING", "READY"]
        assert ask("graph", "build", EVENTS)[:2] == ["ERR", "InvalidStateError"]

        assert ask("graph", "start", "", "", "") == ask("graph", "start") == ["OK"]
        assert ask("graph", "state") == ["PROCESSING"]
        assert ask("graph", "destroy")[:2] == ["ERR", "InvalidStateError"]
        assert [(reply := ask("quit"))[0], len(reply)] == ["ERR", 2]
        changes = "{out: {lockout period: 2.5, x: 1}, both: true, locked: false, who: {a: 7}}"
        assert ask.map("graph", "update", changes) == {
            "out": {"lockout period": True, "x": False},
            "both": True,
            "locked": False,
            "who": {"a": 7},
        }
        assert ask.map("graph", "update", "sink1: {tickle: True}") == {"sink1": {"tickle": False}}
        assert ask("graph", "update") == ["OK"]
        assert ask.map("graph", "apply", "sink1: {kick: {}}") == {"sink1": {"kick": None}}
        assert ask("graph", "stop") == ask("graph", "stop") == ["OK"]
        assert ask.states(4) == ["STARTING", "PROCESSING", "STOPPING", "READY"]
        assert ask("graph", "retrieve", "{out: {lockout period: 0, x: 0}, sink2: {tickle: }}") == [
            "out:\n  lockout period: 2.500000\n  x: null\nsink2:\n  tickle: true\n"
        ]
        assert re.fullmatch(r"\d{8}_\d{6}", (lab / "default/_last_run").resolve().name)

        assert ask("graph", "test") == ask("kill") == ["OK"]
        assert ask.states(5) == ["STARTING", "PROCESSING", "STOPPING", "READY", "NOGRAPH"]
        assert process.wait(TIMEOUT_S) == 0
    for level, when, _, *place in ask.lines:
        assert re.fullmatch(r"\d{4}/\d\d/\d\d \d\d:\d\d:\d\d \d{6}", when)
        assert [bool(re.fullmatch(r"\[.+ L: \d+\]", p)) for p in place] == [True] * (
            level == "DEBUG"
        )
    assert {"DEBUG", "INFO", "UPDATE", "WARNING", "ERROR"} < {line[0] for line in ask.lines}
    assert "sink1: kicked" in next(lab.glob("*.log")).read_text()
    assert not list((lab.parent / "user").iterdir())


def test_the_configuration_and_the_keyboard(lab):
    user = lab.parent / "user"
    (user / ".config/falcon").mkdir(parents=True)
    (user / ".config/falcon/config.yaml").write_text(
        "graph: {file: 'graphs://events.yaml', autostart: true}\n"
        "server_side_storage: {environment: $HOME/runs}\n"
    )
    keys, terminal = pty.openpty()
    before = termios.tcgetattr(terminal)
    with command("-t", "--arm", stdin=terminal) as (process, port, _), Client(port=port) as client:
        until(lambda: "space disarm" in Path("../stderr").read_text())
        assert (user / "runs/default/_last_run/sink1/test").is_dir()
        assert client.status()["armed"]
        os.write(keys, b" ")
        until(lambda: not client.status()["armed"])
        for key, state in (b"s", "READY"), (b"r", "PROCESSING"), (b"pasted rubric\n s", "READY"):
            os.write(keys, key)
            until(lambda state=state: client.state() == state)
        for key, words in (b"i", "graph_state: READY"), (b"y", "source.events.0=out.events.0"):
            os.write(keys, key)
            until(lambda words=words: words in Path("../stdout").read_text())
        os.write(keys, b"q")
        assert process.wait(TIMEOUT_S) == 0
    assert termios.tcgetattr(terminal) == before
    os.close(keys)
    os.close(terminal)


def test_each_key_of_the_configuration_is_read(lab):
    (file := lab / "config.yaml").write_text(
        "graph: {file: ~/g.yaml, autostart: yes}\ndebug: {enabled: true}\ntesting: {enabled: on}\n"
        "network: {port: 6001}\ncolour: blue\n"
        "logging: {path: ./logs, screen: {enabled: false}, cloud: {enabled: no, port: 6002}}\n"
        "server_side_storage: {environment: /e, resources: $HOME/r, custom: {my_repo: ~/c}}\n",
        encoding="utf-16",
    )
    with pytest.warns(SpikematchWarning, match="line 5.*'colour'"):
        found = read_configuration(file)
    assert replace(found, running=CALM) == ServerOptions(
        str(Path.home() / "g.yaml"),
        **dict.fromkeys(["autostart", "debug", "test"], True),
        **dict.fromkeys(["screen_log", "cloud_log"], False),
        port=6001,
        log_port=6002,
        log_folder=Path("logs"),
        environment=Path("/e"),
        resources=Path.home() / "r",
        uris={"my_repo": Path.home() / "c"},
        running=CALM,
    )
    file.write_text("network: {port: 55.55}")
    with pytest.raises(SpikematchError, match=r"line 1.*not a port"):
        read_configuration(file)


def test_the_export_has_falcons_shape_and_builds_again():
    with served(graph="events.yaml") as client:
        exported = client.export()
        graph = exported["graph"]
        assert exported["falcon"] == {"version": 1}
        assert graph["connections"][:2] == [f"source.events.0=sink{n}.data.0" for n in (1, 2)]
        slots = {"nslots_min": 1, "nslots_max": 1}
        assert graph["processors"]["source"] == {
            "outports": {
                "events": {"datatype": "event", **slots}
                | {"buffer_size": 200, "wait_strategy": "blocking"}
            },
            "class": "EventSource",
            "options": {"events": ["tick"], "rate": 50},
        }
        sink = graph["processors"]["sink2"]
        assert sink["inports"]["data"] == {
            "datatype": "any",
            **slots,
            "cache": False,
            "time_out": -1,
        }
        assert sink["states"]["tickle"]["permission"] == "W"
        assert sink["methods"] == ["kick"]
        assert graph["states"]["locked"] == {
            "states": ["out.enabled"],
            "value": True,
            "description": "Hands off",
            "permission": "read",
        }
        client.destroy()
        client.build(exported)
        assert client.export() == exported


def test_every_class_is_documented():
    with served() as client:
        found = client.documentation()
    assert list(found) == catalogue.class_names()
    for name, own in found.items():
        assert own["Description"].startswith(catalogue.find_class(name).__doc__.splitlines()[0])
    assert {"name": "rate", "description": "", "default": 1.0} in found["EventSource"]["Options"]


def test_arm_holds_for_each_start_until_a_disarm(receiver):
    listener, output = receiver
    with served(graph="events.yaml", arm=True, running=replace(CALM, ttl=output)) as client:
        assert "runs no graph (READY)" in spikematch_says("status")
        for arm in client.arm, control.arm, lambda: request("load"):
            with pytest.raises(SpikematchError, match=r"runs no graph.*next start is armed"):
                arm()
        for _ in range(2):
            client.start()
            assert listener.recv(100)
            assert control.status()["armed"]
            client.stop()
        idle = json.loads(spikematch_says("disarm", "--json"))
        assert [(run["folder"], run["armed"]) for run in idle.pop("runs")] == [(None, False)]
        assert idle == {
            "graph_state": "READY",
            "arms_at_start": False,
            "armed": False,
        }
        client.start()
        until(lambda: client.status()["graph"]["processors"]["out"]["packets"] > 2)
        assert client.status()["pulses"] == 0
        assert "ARMED" in spikematch_says("arm")
        assert until(lambda: client.status()["pulses"])
        client.disarm()
        assert not control.status()["armed"]
        client.arm()
        assert client.status()["graph"]["processors"]["sink1"]["packets"]
        client.stop()
        client.start()
        assert not client.status()["armed"]


def test_a_server_whose_home_is_removed_disarms_for_good(receiver, home):
    listener, output = receiver
    with served(graph="events.yaml", arm=True, running=replace(CALM, ttl=output)) as client:
        client.start()
        assert listener.recv(100)
        assert control.status(client.status()["folder"])["armed"]
        shutil.rmtree(home)
        until(lambda: not client.status()["armed"])
        client.stop()
        client.start()
        with pytest.raises(SpikematchError, match="restart the server"):
            client.arm()
        until(lambda: client.status()["graph"]["processors"]["out"]["packets"] > 2)
        assert client.status()["pulses"] == 0


def test_a_fault_ends_arming_at_start(monkeypatch):
    with served(arm=True) as client:
        client.build(EVENTS.replace("60 s", "200 ms"))
        client.start()
        monkeypatch.setattr(commands, "version", lambda _: time.sleep(0.6) or "stalled")
        client.info()
        assert until(lambda: client.status()["fault"])
        client.stop()
        client.start()
        assert not client.status()["armed"]


def test_a_slow_request_holds_up_neither_the_run_nor_a_disarm(zero, monkeypatch):
    release, began = threading.Event(), threading.Event()

    def slow_listing(*_):
        began.set()
        release.wait(TIMEOUT_S)
        return ["late"]

    monkeypatch.setattr(commands, "list_files", slow_listing)
    with served(graph="events.yaml", autostart=True, arm=True) as client:
        slow = zero.socket(zmq.DEALER)
        slow.connect(f"tcp://127.0.0.1:{client.port}")
        slow.send_multipart([b"", b"resources", b"list"])
        slow.send_multipart([b"", b"graph", b"state"])
        assert began.wait(TIMEOUT_S)
        # Only a step of the run counts a pulse's latency.
        before = client.status()["latency_us"]
        until(lambda: client.status()["latency_us"] != before)
        client.disarm()
        assert not slow.poll(0)
        release.set()
        assert [slow.recv_multipart()[1] for _ in range(2)] == [b"late", b"PROCESSING"]


class Probe(PythonProcessor):
    """Fail where told to."""

    inputs = (Port("events", EVENT),)
    options = (Option("fail", options.text, ""),)
    seen = None

    def start(self, context):
        Probe.seen = context
        self.fail_in("start")

    def process(self, port, slot, packets):
        self.fail_in("process")

    def stop(self):
        self.fail_in("stop")

    def fail_in(self, place):
        if self.settings["fail"] == place:
            raise ValueError("boom")


@pytest.fixture
def probe(monkeypatch):
    find = catalogue.find_class
    monkeypatch.setattr(catalogue, "find_class", lambda n: Probe if n == "Probe" else find(n))
    return lambda fail="''": fed(f"{{class: Probe, options: {{fail: {fail}}}}}").replace(
        "EventSource", "EventSource, options: {rate: 100}"
    )


@pytest.mark.parametrize("place", ["start", "process", "stop"])
def test_a_processors_failure_returns_to_ready(probe, lab, place):
    with served(arm=True) as client:
        client.build(probe(place))
        lines = client.log("STATE", "ERROR", timeout_s=TIMEOUT_S)
        if place == "start":
            with pytest.raises(GraphError, match="boom"):
                client.start("g", "one")
        else:
            client.start("g", "one")
        if place == "stop":
            client.stop()
        error = "p: ValueError('boom')"
        expected = {
            "start": ["STARTING", "READY", error],
            "process": ["STARTING", "PROCESSING", error, "STOPPING", "READY"],
            "stop": ["STARTING", "PROCESSING", "STOPPING", error, "READY"],
        }[place]
        assert [next(lines).text.partition(" in ")[0] for _ in expected] == expected
        assert (lab / "g/one").exists() == (place != "start")
        assert client.status()["arms_at_start"] == (place == "start")


def test_runs_have_falcons_folders(probe, lab):
    with served() as client:
        client.build(probe())
        client.start("rat 1", "one")
        assert not Probe.seen.test
        assert until(lambda: client.status()["graph"]["rings"])["source.events.0 to p"]
        client.stop()
        for refused, why in (["rat 1", "one"], "exists"), (["rat 1", "two", "no"], "no earlier"):
            with pytest.raises(GraphError, match=why):
                client.start(*refused)
        client.start("rat 1", "two", "one", test=True)
    assert Probe.seen.test
    for scheme, folder in {
        "runroot": "",
        "rungroup": "rat 1",
        "test": "rat 1/two/p/test",
        "template": "rat 1/one/p",
        "lastrun": "rat 1/one/p",
        "lastrungroup": "rat 1",
    }.items():
        assert Probe.seen.paths.resolve(f"{scheme}://", "run") == lab / folder
    assert (lab / "_last_run_group/_last_run").resolve() == lab / "rat 1/two"
    assert json.loads((lab / "rat 1/two/summary.json").read_text())["ended"] == "stopped"


def test_bad_requests_get_errors_and_the_run_goes_on(zero):
    aliases = "a: &a " + "x" * 100_000 + "\nb: [" + "*a," * 10_000 + "]"
    texts = [b"\xff", b"[1]", b"{", b"[" * 5000, b"? [a]\n: b", b"~: 1", b"a: \0", aliases.encode()]
    requests = [
        [],
        [b""],
        [b"\xff"],
        [b"graph"] * 1000,
        [b"x" * 100_000],
        [b"resources", b"graphs"],
    ]
    requests += [[b"resources", b"list", b"../"], [b"graph", b"build"]]
    requests += [[b"graph", action, text] for action in (b"update", b"apply") for text in texts]
    with served(graph="events.yaml", autostart=True) as client:
        link = zero.socket(zmq.DEALER)
        link.connect(f"tcp://127.0.0.1:{client.port}")
        link.send(b"no return address")
        for frames in requests:
            link.send_multipart([b"", *frames])
            assert link.recv_multipart()[1] == b"ERR", frames
        odd = "{out: {~: 1, enabled: [1], lockout period: .nan}, both: }"
        assert "true" not in client.request("graph", "update", odd)[0]
        assert client.state() == "PROCESSING"


def test_a_second_server_in_one_home_goes_without_the_control_socket(lab):
    with served() as first, served(graph="events.yaml") as second:
        assert (first.state(), second.state()) == ("NOGRAPH", "READY")
        assert "NOGRAPH" in spikematch_says("status")
        with pytest.raises(SpikematchError, match="another --port"), served(port=first.port):
            pass
