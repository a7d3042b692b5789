"""Several real runs in one home, each with a stimulator that counts its pulses."""

import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from runs.live_run import rows, until
from runs.spiking_run import spike, spiking_run
from spikematch import SpikematchError, control
from spikematch.control import client, registry
from spikematch.errors import SpikematchWarning

pytestmark = pytest.mark.live


@pytest.fixture
def start(tmp_path):
    return lambda name, *more: spiking_run(tmp_path / name, *more)


def armed(status):
    return {run["folder"]: run["armed"] for run in status["runs"]}


def test_disarm_reaches_every_run_and_arm_and_upload_reach_one(start, cli, tmp_path):
    with start("a", "--arm") as first, start("b", "--arm") as second:
        a, b = str(first.folder), str(second.folder)
        assert (spike(first), spike(second)) == (1, 1)
        assert (control.status()["folder"], armed(control.status())) == (a, {a: True, b: True})
        assert f"{b}: ARMED" in cli("status").stdout
        assert armed(json.loads(cli("disarm", "--json").stdout)) == {a: False, b: False}
        assert (spike(first), spike(second)) == (0, 0)

        cli("arm", "--run", second.folder / ".." / "b")
        assert (spike(first), spike(second)) == (0, 1)
        cli("upload", tmp_path / "units.yaml", "--run", b)
        assert [len(control.status(run)["uploads"]) for run in (a, b)] == [1, 2]
        assert b in cli("arm", "--run", tmp_path / "c", ok=False).stderr
        control.disarm()
        with pytest.warns(SpikematchWarning, match=a):
            control.arm()
        assert (spike(first), spike(second)) == (1, 0)

        control.arm(b)
        first.end(signal.SIGKILL, -signal.SIGKILL)
        assert [each.folder for each in until(registry.killed)] == [a]
        assert (control.status()["folder"], armed(control.disarm())) == (b, {b: False})
        assert spike(second) == 0
        second.end()
        assert [each.folder for each in registry.killed(forget=True)] == [a]
        assert not registry.killed()


def test_a_frozen_run_is_named_delays_no_other_and_disarms_when_it_wakes(start, cli, monkeypatch):
    with start("a", "--arm") as first, start("b", "--arm") as second:
        first.process.send_signal(signal.SIGSTOP)
        said = cli("disarm", ok=False).stderr
        assert (str(first.folder) in said, str(second.folder) in said) == (True, False)
        assert spike(second) == 0
        first.process.send_signal(signal.SIGCONT)
        assert (control.status()["armed"], spike(first)) == (False, 0)

        control.arm(second.folder)
        first.process.send_signal(signal.SIGSTOP)
        monkeypatch.setattr(client, "TIMEOUT_S", 600)
        with ThreadPoolExecutor() as pool:
            try:
                disarming = pool.submit(control.disarm)
                until(lambda: not client.request("status", run=second.folder)["armed"])
                assert not disarming.done()
            finally:
                first.process.send_signal(signal.SIGCONT)
            assert set(armed(disarming.result()).values()) == {False}


def test_a_run_whose_home_is_removed_disarms_and_spares_its_successor(start, home):
    with start("a", "--arm") as first:
        assert spike(first) == 1
        shutil.rmtree(home)
        until(lambda: not first.summary()["armed"], 0.02)
        assert spike(first) == 0
        with pytest.raises(SpikematchError, match="no engine"):
            control.arm()
        with start("b") as second:
            first.end()
            assert armed(control.status()) == {str(second.folder): False}
    assert "disarmed, since its control socket" in first.errors
    assert any("was removed" in row["detail"] for row in rows(first.folder / "events.csv"))
