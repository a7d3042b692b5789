"""A line stays with its neuron through uploads. The pulses are counted at the stimulator."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from engine.scenes import simultaneous_spikes
from platforms.loopback import udp_socket
from runs.live_run import GENTLE, LiveRun, rows
from spikematch import SpikematchError, SpikematchWarning, control
from spikematch.control import upload
from spikematch.control.client import request
from spikematch.graph import GraphRun, RunOptions, load_graph
from spikematch.gui.folders import Folders
from spikematch.gui.jobs import Jobs
from spikematch.gui.workbench import Workbench
from spikematch.neuralynx import build_packets, packet_counts
from spikematch.units import Quality, save_units

pytestmark = pytest.mark.live

UNITS, PACKETS = simultaneous_spikes(2, 4, 2, 32)


def changing(units, change):
    sites = (replace(site, units=tuple(map(change, site.units))) for site in units.sites)
    return replace(units, sites=tuple(sites))


def renaming(names):
    return changing(UNITS, lambda unit: replace(unit, name=names.get(unit.name, unit.name)))


def refitted(unit):
    noise_uv = np.random.default_rng(0).normal(0, 1, unit.template.waveform_uv.shape)
    waveform_uv = 0.96 * unit.template.waveform_uv + noise_uv
    return replace(unit, template=replace(unit.template, waveform_uv=waveform_uv))


EXCHANGED = renaming({"S0.0": "S0.1", "S0.1": "S0.0"})


def pulses(run):
    """Of one more spike on each electrode."""
    ticks = run.sent + np.arange(len(PACKETS))
    run.send(build_packets(10**6 + ticks * 10**6 // 32_000, packet_counts(PACKETS)))
    return len(run.edges())


@pytest.fixture
def start(tmp_path):
    def started(*options, units=UNITS):
        if units:
            control.activate(units)
        return LiveRun(tmp_path / "run", "--arm", "--min-interval=0", *options)

    return started


def test_a_refit_stays_armed_and_another_neuron_disarms_before_the_swap(start):
    with start("--unit=S0.0", "--unit=S0.1") as run:
        assert pulses(run) == 1
        control.activate(changing(UNITS, refitted))
        control.activate(renaming({"S1.0": "S1.1", "S1.1": "S1.0"}))
        assert pulses(run) == 1
        with pytest.warns(SpikematchWarning, match=r"now disarmed.* behind S0\.1, S0\.0,"):
            control.activate(EXCHANGED)
        assert pulses(run) == 0
        control.arm()
        assert pulses(run) == 1
        run.end()
    kinds = [row["kind"] for row in rows(run.folder / "events.csv")]
    last = kinds.index("identity")
    assert kinds[last - 2 : last] == ["disarmed", "plan"]
    assert "different waveform" in run.errors


@pytest.mark.parametrize(
    ("options", "lines"), [(["--line=S0.1=2"], None), ([], {"S0.0": [0], "S0.1": [1]})]
)
def test_a_line_from_any_source_disarms(start, options, lines):
    with start(*options) as run:
        assert pulses(run)
        with pytest.warns(SpikematchWarning) as said:
            control.activate(EXCHANGED, lines=lines)
        assert "now disarmed" in str(said[0].message)
        assert pulses(run) == 0


def test_where_every_unit_triggers_an_exchange_is_only_told(start):
    with start() as run:
        before = pulses(run)
        with pytest.warns(SpikematchWarning, match="different waveform.*drives line 0"):
            control.activate(EXCHANGED)
        assert pulses(run) == before > 0


def test_a_refused_upload_stays_armed_and_one_that_was_not_compared_does_not(start, monkeypatch):
    with start("--unit=S0.1", "--unit=S1.1") as run:
        with pytest.raises(SpikematchError, match="keeps its old units: --unit"):
            control.activate(replace(EXCHANGED, sites=EXCHANGED.sites[:1]))
        assert pulses(run)
        stale = {"with": [str(run.folder), 0], "changed": []}
        monkeypatch.setattr(upload, "_compare_with_run", lambda *_: stale)
        with pytest.warns(SpikematchWarning, match="now disarmed"):
            control.activate(EXCHANGED)
        assert pulses(run) == 0


@pytest.fixture
def bench(tmp_path):
    return Workbench(Folders([tmp_path]), Jobs(), None)


def test_on_the_page_lines_follow_their_neurons_through_a_rename(start, bench):
    with start("--unit=S0.1", "--unit=S1.1") as run:
        bench.take_in_force()
        bench.edit(bench.version, 0, "rename", name="S0.1", new="first")
        with pytest.raises(SpikematchError, match=r"another unit was called S0\.1"):
            bench.edit(bench.version, 1, "rename", name="S1.0", new="S0.1")
        kept = {name: name for name in ("S0.0", "S1.0", "S1.1")} | {"first": "S0.1"}
        assert bench.preview_upload() == {"names_in_force": kept, "start_without_lines": False}
        bench.upload(bench.version, {"first": [0], "S1.1": [1]}, if_disarmed=False)
        assert pulses(run) == 2


def test_a_new_sorting_from_the_page_starts_with_no_line(start, bench, tmp_path):
    save_units(UNITS, file := tmp_path / "sorted.yaml")
    bench.open([str(file)])
    assert not bench.upload(bench.version, {})
    bench.take_in_force()
    assert not bench.upload(bench.version, {})
    for name, options, expected in ("bare", [], 0), ("named", ["--line=S1.1=1"], 1):
        with LiveRun(tmp_path / name, "--arm", *options) as run:
            assert pulses(run) == expected
            assert run.end()["matches"] == 2
        assert "a new sorting" in run.errors
    with start() as run:
        assert pulses(run) > 0


DOUBTFUL = changing(
    UNITS, lambda unit: replace(unit, quality=Quality(99, 150, 0.43 if unit.name == "S1.1" else 1))
)
DOUBT = "S1.1 is not fit to trigger on: 57% of its triggers would be wrong"


def test_a_unit_that_is_not_fit_is_named_whenever_it_has_a_line(start, cli):
    with start("--unit=S1.1", units=DOUBTFUL) as run:
        assert "not fit   S1.1 triggers, though 57%" in cli("status").stdout
        assert request("setup")["limit_warnings"][-1] == DOUBT
        request("lines", {"lines": {"S1.1": [], "S0.1": [0]}})
        assert DOUBT not in request("setup")["limit_warnings"]
        assert control.status()["not_fit"] == {}
        with pytest.warns(SpikematchWarning, match=DOUBT):
            control.activate(DOUBTFUL, lines={"S1.1": [0]})
        control.activate(UNITS)
        assert run.end()["not_fit"] == {}
    assert DOUBT in run.errors


@pytest.mark.parametrize(("options", "named"), [([], True), (["--unit=S0.1"], False)])
def test_a_screen_names_a_unit_that_is_not_fit(cli, options, named):
    control.activate(DOUBTFUL)
    with udp_socket() as stimulator:
        ttl = f"--ttl=udp:127.0.0.1:{stimulator.getsockname()[1]}"
        done = cli("collide", *GENTLE, ttl, "--duration=100ms", *options)
    assert "listening on" in done.stderr
    assert (DOUBT in done.stderr) == named


def test_a_graph_names_a_unit_that_is_not_fit_and_takes_no_upload(tmp_path):
    control.activate(DOUBTFUL)
    with udp_socket() as stimulator, ThreadPoolExecutor() as pool:
        (file := tmp_path / "graph.yaml").write_text("""
processors:
  source: {class: NlxReader, options: {channelmap: {lfp: [0]}}}
  cell: {class: SpikeMatcher, options: {units: S1.1}}
  out: {class: DigitalOutput, options: {protocols: {S1.1: {pulse: 0}}}}
connections: [cell=out]
""")
        ttl = f"udp:127.0.0.1:{stimulator.getsockname()[1]}"
        options = RunOptions(listen=("127.0.0.1", 0), ttl=ttl, scheduler="default", wait="block")
        with GraphRun(load_graph(file), options, tmp_path / "run") as run:
            assert DOUBT in run.limits().warnings
            uploading = pool.submit(control.activate, EXCHANGED)
            while not uploading.done():
                run.step()
        assert "keeps its old units: a graph" in str(uploading.exception())
