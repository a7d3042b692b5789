"""The driver's own checks, and the commands on the simulated board."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from engine.synthetic import marker_packets, marker_plan, marker_units
from runs.live_run import column, until
from spikematch import SpikematchError
from spikematch.engine.events import Match, Notice
from spikematch.hpp.core import Core
from spikematch.hpp.registers import At
from spikematch.neuralynx import RawWriter
from spikematch.rig import Amplifier, PulseListener
from spikematch.runs import GuardRules, LineRules, LiveOptions, Route, Run, Settings
from spikematch.units import save_units

ROOT = Path(__file__).parents[2]


def test_the_generated_files_are_up_to_date():
    subprocess.run([sys.executable, ROOT / "tools/generate_registers.py", "--check"], check=True)


def test_the_verilog_passes_lint(tool):
    rtl = ROOT / "fpga" / "rtl"
    command = [tool("verilator"), "--lint-only", "-Wall", f"-I{rtl}", ROOT / "fpga/lint.vlt"]
    subprocess.run([*command, "--top-module", "sm_top", *rtl.glob("*.v")], check=True)


@pytest.mark.parametrize(("register", "cause"), [(At.ID, "no spikematch"), (At.VERSION, "version")])
def test_another_core_is_refused(both, register, cause):
    real = both(GuardRules())[1].fabric.core

    class Other:
        write = None

        def read(self, offset):
            return real._read(offset) + (offset == register)

    with pytest.raises(SpikematchError, match=cause):
        Core(Other())


def test_an_acquisition_program_is_refused(both):
    platform = both(GuardRules())[1]
    platform.load(marker_plan(), {})
    with pytest.raises(SpikematchError, match="use --platform spp for spikeglx"):
        platform.start(LiveOptions(("127.0.0.1", 0), amplifier="spikeglx:127.0.0.1:1"))


def test_a_plan_that_reads_back_wrong_never_takes_over(both, monkeypatch):
    platform = both(GuardRules())[1]
    platform.load(marker_plan((0,)), {})
    core = platform.fabric.core
    write = core._write
    with monkeypatch.context() as patch:
        patch.setattr(core, "_write", lambda at, value: write(at, value | (at == At.STAGE) << 3))
        with pytest.raises(SpikematchError, match="reads back wrong"):
            platform.load(marker_plan((5,)), {})
    events = platform.feed(marker_packets(300, [(100, 0), (200, 5)]))
    assert [event.timestamp_us for event in events if isinstance(event, Match)] == [1_003_125]


def test_a_cache_that_is_not_flushed_would_show(both, monkeypatch):
    platform = both(GuardRules())[1]
    platform.load(marker_plan(), {})
    monkeypatch.setattr(platform.fabric.device, "flush", lambda *_: None)
    platform.feed(marker_packets(10))
    assert platform.status().packets == 0


def test_a_rate_cap_beyond_the_fabric_is_refused(both):
    with pytest.raises(SpikematchError, match="65 pulses, and the fabric counts 64"):
        both(GuardRules(LineRules(rate_cap=(65, 10**6))))


def test_upload_and_replay(both, cli, tmp_path):
    save_units(marker_units(), tmp_path / "units.yaml")
    with RawWriter(tmp_path / "a.nrd", 32, 32_000) as writer:
        writer.write(marker_packets(300, [(100, 0)]))
    on_sim = "--platform", "hpp", "--device", "sim"
    cli("upload", "units.yaml", *on_sim)
    summary = json.loads(cli("replay", "a.nrd", *on_sim, "--out", "run", "--json").stdout)
    assert (summary["platform"], summary["device"], summary["pulses"]) == ("hpp", "sim", 1)
    assert column(tmp_path / "run" / "matches.csv", "timestamp_us") == ["1003125"]
    save_units(marker_units(range(129)), tmp_path / "many.yaml")
    assert "129 sites" in cli("upload", "many.yaml", *on_sim, ok=False).stderr
    assert "--device sim" in cli("replay", "a.nrd", "--platform", "hpp", ok=False).stderr


def test_a_live_run_forwards_pulses_records_and_faults(both, tmp_path):
    packets, events = marker_packets(2000, [(100, 0), (1000, 1)]), []
    with PulseListener() as listener:
        rules = GuardRules(
            LineRules(min_interval_us=0), stream_timeout_us=300_000, host_timeout_us=10**8
        )
        live = LiveOptions(("127.0.0.1", 0), listener.output)
        settings = Settings("hpp", "sim", rules, live=live, record=True)
        with Run(marker_units((0, 1)), settings, tmp_path / "run", arm=True) as run:
            run.set_routes({"M.0": Route((2, 5)), "M.1": Route((0,), 700)})
            Amplifier([packets], run.granted.listen).play()
            until(lambda: events.extend(run.step()) or run.status().fault)
    assert [pulse[:3] for pulse in listener.pulses] == [(1_003_125, 0b100100, 0), (1_031_250, 1, 1)]
    assert column(tmp_path / "run" / "pulses.csv", "edge_us") == ["1003125", "1003125", "1031950"]
    assert [e.kind for e in events if isinstance(e, Notice)] == ["plan", "armed", "fault"]
    summary = run.summary()
    assert (summary["packets"], summary["lost"], summary["record"]["packets"]) == (2000, 0, 2000)
    assert summary["granted"]["kernels"] == "simulated fabric"
