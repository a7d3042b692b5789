import json
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from engine.synthetic import marker_packets, marker_units
from runs.live_run import LiveRun, until
from spikematch import SpikematchError, SpikematchWarning, control, runs
from spikematch.home import active_units_path
from spikematch.learning import LearnOptions, learn_units, refit_units
from spikematch.neuralynx import RawFile
from spikematch.rig import Amplifier, Recording, Scene, Score, read_times, save_session, score
from spikematch.runs import capturing
from spikematch.units import load_units

pytestmark = pytest.mark.live


def busy(scene, rates_hz):
    electrode = scene.electrodes[0]
    pairs = zip(electrode.neurons, rates_hz, strict=True)
    neurons = tuple(replace(neuron, firing_hz=rate_hz) for neuron, rate_hz in pairs)
    return replace(scene, electrodes=(replace(electrode, neurons=neurons),))


SCENE = busy(Scene.random(1), [40] * 4)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return save_session(Recording(SCENE, 4_000_000), tmp_path_factory.mktemp("rig") / "rig")


@pytest.fixture(scope="module")
def units(saved):
    return learn_units(saved.spike_files)


def peaks_uv(units):
    return [np.abs(unit.template.waveform_uv).max() for unit in units.units]


def test_a_refit_finds_the_raw_shapes_and_keeps_names_and_settings(saved, units, tmp_path):
    site = units.sites[0]
    stale = [
        replace(unit, name=name, margin=1.5, template=replace(t, waveform_uv=1.2 * t.waveform_uv))
        for unit, name in zip(site.units, ["big", "TT1.7", "small"], strict=True)
        for t in [unit.template]
    ]
    site = replace(site, units=tuple(stale), lookahead=9, certainty=2.0, dead_us=900)
    new = refit_units(replace(units, sites=(site,)), saved.train)
    assert [(unit.name, unit.margin) for unit in new.units] == [(u.name, 1.5) for u in stale]
    assert (new.sites[0].lookahead, new.sites[0].certainty, new.sites[0].dead_us) == (9, 2, 900)
    raw = learn_units(saved.spike_files, LearnOptions(raw=saved.train))
    assert peaks_uv(new) == pytest.approx(peaks_uv(raw), rel=0.04)
    assert all(a.quality != b.quality for a, b in zip(new.units, stale, strict=True))
    runs.replay(saved.test, new, out=tmp_path / "run")
    found = read_times(tmp_path / "run/matches.csv")
    found = {old: found[name] for old, name in zip(units.names, new.names, strict=True)}
    assert Score.pooled(score(read_times(saved.truth), found).values()).f1 > 0.93


@pytest.mark.parametrize(("seed", "strangers"), [(1, 0), (7, 3)])
def test_a_refit_on_another_animal_warns_of_every_name(units, tmp_path, recwarn, seed, strangers):
    later = save_session(Recording(busy(Scene.random(seed), [40] * 4), 3_000_000), tmp_path / "rig")
    refit_units(units, later.test)
    said = [str(each.message).partition(" has changed by more") for each in recwarn]
    assert [name for name, changed, _ in said if changed] == list(units.names[:strangers])


def test_a_rare_unit_keeps_its_shape(units, tmp_path):
    later = save_session(Recording(busy(SCENE, [40, 1, 40, 40]), 2_000_000), tmp_path / "rig")
    with pytest.warns(SpikematchWarning, match=r"TT1\.2 has only \d+ spikes"):
        new = refit_units(units, later.train)
    kept = [a.template is b.template for a, b in zip(new.units, units.units, strict=True)]
    assert kept == [False, True, False]
    with pytest.raises(SpikematchError, match="envelopes cannot"):
        refit_units(marker_units(), later.train)
    with pytest.raises(SpikematchError, match="20000 Hz"):
        refit_units(replace(units, rate_hz=20_000), later.train)


def test_learn_refits_through_a_running_engine(units, cli, tmp_path, home):
    control.activate(units)
    with LiveRun(tmp_path / "run") as run, Amplifier(Recording(SCENE, seed=3), run.address) as rig:
        done = cli("learn", "--seconds", 2, "--keep", "kept.nrd", "-o", "new.yaml", "--json")
        rig.stop()
        assert "3 refitted units are active in the running engine" in done.stderr
        assert len(run.end()["uploads"]) == 2
    assert [unit["name"] for unit in json.loads(done.stdout)["units"]] == list(units.names)
    assert sum(map(len, RawFile(tmp_path / "kept.nrd").blocks())) == 64_000
    written = (tmp_path / "new.yaml").read_text()
    assert written == active_units_path().read_text() == (run.folder / "units-2.yaml").read_text()
    assert peaks_uv(load_units(tmp_path / "new.yaml")) != peaks_uv(units)


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()


def test_learn_sorts_a_stream_that_it_listens_to(cli, home):
    address = free_port()
    with Amplifier(Recording(SCENE), address) as rig:
        done = cli("learn", "--seconds", 3, "--listen", f"127.0.0.1:{address[1]}")
        rig.stop()
    assert "new units are active for the next run" in done.stderr
    units = load_units(active_units_path())
    assert [site.channels for site in units.sites] == [(0, 1, 2, 3)]
    assert len(units.names) >= 3
    assert not list(home.glob("learn-*"))


def test_a_stream_that_stops_or_never_comes(tmp_path, monkeypatch):
    monkeypatch.setattr(capturing, "TIMEOUT_S", 0.2)
    with pytest.raises(SpikematchError, match="no packet came"):
        runs.capture(tmp_path / "none.nrd", 10**6, ("127.0.0.1", 0))
    assert not list(tmp_path.iterdir())

    control.activate(marker_units())
    stop = []
    monkeypatch.setattr(capturing, "TIMEOUT_S", 60)
    with LiveRun(tmp_path / "run") as run, ThreadPoolExecutor() as pool:

        def impatient(_):
            capturing.TIMEOUT_S = 0 if stop else 60

        def record():
            with pytest.warns(SpikematchWarning, match="stopped after 0.1 s"):
                return runs.capture(tmp_path / "short.nrd", 10**6, progress=impatient)

        seconds = pool.submit(record)
        until((tmp_path / "short.nrd").exists)
        run.send(marker_packets(3200))
        stop.append(True)
        assert seconds.result() == 0.1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "no engine is running"),
        (["--seconds", "nan"], "from 1 to 3600"),
        (["--listen", "127.0.0.1:0", "--lookahead", 4], "add --fresh"),
        (["--listen", "127.0.0.1:0", "--keep", "old.nrd"], "never overwritten"),
        (["--listen", "127.0.0.1:0", "-o", "old.nrd"], "no units file"),
    ],
)
def test_mistakes_are_refused_before_the_wait(units, cli, tmp_path, arguments, words):
    control.activate(units)
    (tmp_path / "old.nrd").write_text("precious")
    assert words in cli("learn", *arguments, ok=False).stderr
    assert (tmp_path / "old.nrd").read_text() == "precious"


def test_a_refit_warns_of_a_unit_by_its_own_name(saved, units, monkeypatch):
    [site] = units.sites
    names = ["large", "TT1.1", "TT1.2"]
    renamed = tuple(replace(u, name=name) for u, name in zip(site.units, names, strict=True))
    monkeypatch.setattr("spikematch.units.unit.MIN_SPIKES", 10**6)
    with pytest.warns(SpikematchWarning) as said:
        refit_units(replace(units, sites=(replace(site, units=renamed),)), saved.train)
    assert [str(each.message).partition(" is not fit")[0] for each in said] == names
