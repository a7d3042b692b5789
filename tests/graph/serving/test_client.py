"""Our client of `spikematch serve`."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import zmq

from graph.serving.server_rig import TIMEOUT_S, Outsider, served
from runs.live_run import until
from spikematch.errors import SpikematchError
from spikematch.graph import (
    Client,
    GraphError,
)

pytestmark = pytest.mark.live


def test_our_client_steers_and_follows_the_log():
    with served() as client:
        with pytest.raises(GraphError, match="no graph") as refusal:
            client.start()
        assert refusal.value.kind == "InvalidStateError"
        lines = client.log("state", "info", timeout_s=TIMEOUT_S)
        client.build_file("events.yaml")
        client.update({"both": True, "out": {"lockout period": 3}})
        assert [next(lines).text for _ in range(5)] == [
            *("CONSTRUCTING", "PREPARING"),
            "line 0: width 400us, min interval none, rate cap none, budget none",
            "READY",
            "sink1: tickle is True",
        ]
        asked = {"both": None, "out": {"lockout period": None}}
        assert client.retrieve(asked) == {"both": True, "out": {"lockout period": 3.0}}
        with pytest.raises(GraphError, match=r"^locked, sunk\.tickle could not"):
            client.update({"locked": False, "sunk": {"tickle": True}})
        with pytest.raises(SpikematchError, match="logged nothing"):
            next(client.log("FATAL", timeout_s=0.01))


def test_no_line_is_lost_to_a_subscription_that_travels_slowly(zero):
    near, far = zero.socket(zmq.XPUB), zero.socket(zmq.XSUB)
    built = threading.Event()

    def deliver_late():
        time.sleep(0.3)
        while not built.is_set():
            if near.poll(10):
                far.send(near.recv())

    with served() as client, ThreadPoolExecutor() as network:
        far.connect(f"tcp://127.0.0.1:{client.log_port}")
        client.log_port = near.bind_to_random_port("tcp://127.0.0.1")
        delivery = network.submit(deliver_late)
        try:
            lines = client.log("STATE", timeout_s=TIMEOUT_S)
            client.build_file("events.yaml")
        finally:
            built.set()
        delivery.result()
        near.send_multipart(far.recv_multipart())
        assert next(lines).text == "CONSTRUCTING"


def test_a_subscription_is_confirmed_while_it_lasts_and_to_nobody_else(zero):
    with served() as client:
        other = Outsider(zero, client.port, client.log_port)
        assert client.request("subscribed", "receipt 1") == ["false"]
        with zero.socket(zmq.SUB) as link:
            link.subscribe("receipt 1")
            link.connect(f"tcp://127.0.0.1:{client.log_port}")
            until(lambda: client.request("subscribed", "receipt 1") == ["true"])
            assert client.request("subscribed", "receipt 2") == ["false"]
        until(lambda: client.request("subscribed", "receipt 1") == ["false"])
        client.build_file("events.yaml")
        other.states(3)
    assert not [line for line in other.lines if "receipt" in " ".join(line)]


def test_a_log_port_of_another_server_is_named():
    with served() as first, served() as second:
        first.log_port, first.timeout_s = second.log_port, 2
        with pytest.raises(SpikematchError, match=f"{second.log_port} is not the log of"):
            first.log()


def test_our_client_follows_the_log_of_a_server_that_confirms_nothing(zero):
    requests, log = zero.socket(zmq.REP), zero.socket(zmq.XPUB)
    port, log_port = (each.bind_to_random_port("tcp://127.0.0.1") for each in (requests, log))
    with Client(port=port, log_port=log_port) as client, ThreadPoolExecutor() as falcon:
        falcon.submit(lambda: requests.recv_multipart() and requests.send_multipart([b"ERR", b"?"]))
        lines = client.log("STATE", timeout_s=TIMEOUT_S)
        until(lambda: log.recv() == b"\1STATE")
        log.send_multipart([b"STATE", b"2020/01/02 03:04:05 000006", b"READY"])
        assert next(lines).text == "READY"


def test_our_client_times_out_and_recovers(zero):
    silent = zero.socket(zmq.ROUTER)
    with Client(port=silent.bind_to_random_port("tcp://127.0.0.1"), timeout_s=0.05) as client:
        for _ in range(2):
            with pytest.raises(SpikematchError, match="did not answer within"):
                client.state()
