"""Two boxes on one multicast stream, and their store, in network namespaces."""

import json
import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

from engine.synthetic import marker_packets, marker_units
from runs.live_run import LONG_TIMEOUTS, rows
from spikematch import SpikematchError, runs
from spikematch.config.quantities import parse_address
from spikematch.doctor import examine
from spikematch.neuralynx import RawWriter
from spikematch.rig import Amplifier
from spikematch.store import StoreServer, open_store
from spikematch.units import save_units
from store.store_rig import until

GROUP, KEY = "239.7.7.7", "the key of this experiment"
COMMAND = [sys.executable, "-m", "spikematch"]


def shell(script, inside=()):
    subprocess.run([*inside, "sh", "-ec", script], check=True, timeout=30)


@contextmanager
def started(command, **more):
    with subprocess.Popen(list(map(str, command)), **more) as process:
        try:
            yield process
        finally:
            process.kill()


def add_machine(stack, n):
    """With one link to the amplifier's switch and one to the store. Returns the way into it."""
    holder = stack.enter_context(started(["unshare", "--net", "sleep", "100"]))
    until(lambda: not Path(f"/proc/{holder.pid}/ns/net").samefile("/proc/self/ns/net"))
    shell(f"""
        ip link add amp{n} type veth peer name amp netns {holder.pid}
        ip link add lab{n} type veth peer name lab netns {holder.pid}
        ip link set amp{n} master switch up; ip link set lab{n} up
        ip address add 10.9.{n}.1/24 dev lab{n}""")
    inside = ["nsenter", "--net", "--target", str(holder.pid)]
    shell(
        f"""ip address add 10.8.0.1{n}/24 dev amp; ip address add 10.9.{n}.2/24 dev lab
        ip link set amp up; ip link set lab up""",
        inside,
    )
    return inside


def cut_and_mend(here):
    shell("ip link add switch type bridge mcast_snooping 0; ip link set switch up")
    shell("ip address add 10.8.0.1/24 dev switch")
    random = np.random.default_rng(1)
    marks = [(n, random.integers(4)) for n in range(320, 95_000, 97)]
    with RawWriter(here / "stream.nrd", 32, 32_000) as writer:
        writer.write(marker_packets(96_000, marks))
    (here / "key").write_text(KEY)
    with ExitStack() as stack:
        server = stack.enter_context(
            StoreServer(here / "store.h5", ("0.0.0.0", 29200), key=KEY.encode())
        )
        boxes = []
        for n in range(2):
            save_units(marker_units((2 * n, 2 * n + 1)), here / f"{n}.yaml")
            command = [*add_machine(stack, n), *COMMAND, "run", *LONG_TIMEOUTS, "--duration", "90s"]
            command += [
                "--listen",
                f"{GROUP}%amp:26090",
                "--scheduler",
                "default",
                "--wait",
                "block",
            ]
            command += ["--templates", f"{n}.yaml", "--out", f"box{n}", "--store-name", f"box{n}"]
            command += ["--store", f"10.9.{n}.1:29200", "--store-key", "key"]
            home = os.environ | {"SPIKEMATCH_HOME": str(here / f"home{n}")}
            boxes.append(stack.enter_context(started(command, cwd=here, env=home)))
        until(lambda: len(server.aligner.connected) == 2)
        amplifier = stack.enter_context(
            started([*COMMAND, "simulate", here / "stream.nrd", "--to", f"{GROUP}%switch:26090"])
        )
        until(lambda: server.aligner.intakes["box1"].next_bin > 1300)
        shell("ip link set lab1 down")
        # The store hangs up too, as it would after some seconds of silence.
        for connection in list(server._connections):
            if connection.getpeername()[0] == "10.9.1.2":
                connection.shutdown(2)
        until(lambda: server.aligner.intakes["box0"].next_bin > 2500)
        assert server.aligner.intakes["box1"].next_bin < 2400
        shell("ip link set lab1 up")
        assert amplifier.wait(30) == 0
        until(lambda: all(each.next_bin == 3998 for each in list(server.aligner.intakes.values())))
        for box in boxes:
            box.terminate()
        assert [box.wait(30) for box in boxes] == [0, 0]

    told = [json.loads((here / f"box{n}/summary.json").read_text()) for n in range(2)]
    assert [each["store"]["reconnections"] for each in told] == [0, 1]
    assert [(each["store"]["dropped"], each["fault"]) for each in told] == [(0, None)] * 2
    with open_store(here / "store.h5") as store:
        wanted, watched = np.zeros_like(store.words()), ~store.missing()
        matches = [(n, row) for n in range(2) for row in rows(here / f"box{n}/matches.csv")]
        for n, row in matches:
            word, bit = divmod(store.systems.bit(f"box{n}/{row['unit']}"), 32)
            place = store.row(int(row["peak_us"]))
            wanted[place, word] |= watched[place, list(store.systems).index(f"box{n}")] << bit
        assert np.array_equal(store.words(), wanted)
        # With no privileges the receive buffer is small, and a busy machine can lose packets.
        lost = sum(each["lost"] for each in told)
        assert np.count_nonzero(wanted) > len(marks) / 2
        assert lost or (np.count_nonzero(wanted), watched.sum()) == (len(marks), 2 * 2996)


def share_one_machine(here):
    shell("ip link set lo up")
    with pytest.raises(SpikematchError, match="name its interface"):
        runs.capture(here / "none.nrd", 1000, (GROUP, 26090))
    with pytest.raises(SpikematchError, match="no interface 'l0'"):
        runs.capture(here / "none.nrd", 1000, (f"{GROUP}%l0", 26090))
    address = parse_address(f"{GROUP}%lo:26090")
    live = runs.LiveOptions(address, scheduler="default", wait="block")
    with ExitStack() as stack:
        boxes = [
            stack.enter_context(
                runs.Run(marker_units((n,)), runs.Settings(live=live), here / str(n), control=False)
            )
            for n in range(2)
        ]
        Amplifier([marker_packets(200, [(80, 0), (120, 1), (160, 1)])], address).play()
        until(lambda: all(box.status().packets == 200 for box in boxes))
        assert [box.status().matches for box in boxes] == [1, 2]
        assert boxes[0].granted.listen == address
        with Amplifier([marker_packets(96_000)], address):
            assert runs.capture(here / "heard.nrd", 50_000, address) > 0.04
            findings = examine(live, listen_s=0.1)
    assert "sends 32 channels" in findings["packets"].found


@pytest.mark.live
@pytest.mark.parametrize("scene", [cut_and_mend, share_one_machine])
def test_in_a_network_of_its_own(scene, tool, tmp_path):
    tool("ip"), tool("nsenter")
    private = [tool("unshare"), "--map-root-user", "--net"]
    script = f"import test_boxes as t; t.{scene.__name__}(t.Path({str(tmp_path)!r}))"
    paths = [*map(str, Path(__file__).parents[:2]), os.environ.get("PYTHONPATH", "")]
    done = subprocess.run(
        [*private, sys.executable, "-c", script],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode == 0, done.stderr


def test_only_a_group_has_an_interface():
    with pytest.raises(SpikematchError, match="no multicast group"):
        parse_address("127.0.0.1%lo:26090")
