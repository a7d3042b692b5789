import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from runs.live_run import column, rows, until
from runs.stepped_run import SteppedRun
from spikematch import SpikematchError, control, runs
from spikematch.engine import compile_plan
from spikematch.engine.events import Match, Notice
from spikematch.learning import LearnOptions, learn_units
from spikematch.learning.spotting import white_windows
from spikematch.neuralynx import build_packets, packet_counts, packet_timestamps
from spikematch.platforms import open_platform
from spikematch.rig import Recording, Scene, Score, save_session, score
from spikematch.runs.history import History
from spikematch.tracking import shapes, tracker
from spikematch.tracking.rates import RateWatch

RULES = runs.GuardRules()


def with_neurons(scene, change):
    electrode = scene.electrodes[0]
    neurons = tuple(filter(None, map(change, electrode.neurons)))
    return replace(scene, electrodes=(replace(electrode, neurons=neurons),))


# Busy neurons and short periods put minutes of spikes into seconds of signal.
SCENE = with_neurons(Scene.random(1), lambda neuron: replace(neuron, firing_hz=40))


@pytest.fixture(autouse=True)
def _hurry(monkeypatch):
    monkeypatch.setattr(tracker, "PERIOD_S", 0.5)
    monkeypatch.setattr(shapes, "MIN_NOISE_SAMPLES", 2000)


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    saved = save_session(Recording(SCENE, 4_000_000), tmp_path_factory.mktemp("rig") / "rig")
    return learn_units(saved.spike_files, LearnOptions(raw=saved.train))


class Followed:
    """A recording through the engine and a tracker."""

    def __init__(self, units, blocks, rules=RULES, track=True):
        platform, self.tracker = open_platform("spp", rules), tracker.Tracker(units, rules)
        routes = runs.Triggers().routes(units.names)
        platform.load(compile_plan(units), routes)
        platform.arm()
        self.matches, self.notices, self.history = {}, [], [units]
        for packets in blocks:
            events = platform.feed(packets)
            for event in events:
                if isinstance(event, Match):
                    self.matches.setdefault(event.unit, []).append(event.timestamp_us)
            self.tracker.observe(events)
            for result in self.tracker.take(packets) if track else ():
                if isinstance(result, Notice):
                    self.notices.append((result.kind, result.detail))
                else:
                    platform.load(result.plan, routes)
                    self.history.append(result.units)
        site = units.sites[0]
        waveforms = [[s.waveform_uv for s in each.sites[0].shapes] for each in self.history]
        self.white = white_windows(site.whitener, np.array(waveforms, float))
        self.sizes = np.linalg.norm(self.white, axis=2) / np.linalg.norm(self.white[0], axis=1)
        last = white_windows(self.history[-1].sites[0].whitener, np.array(waveforms[0], float))
        self.noise_growth = np.linalg.norm(self.white[0]) / np.linalg.norm(last)

    def score(self, recording, from_s, to_s):
        def part(times):
            seconds = {unit: (np.array(t) - recording.start_us) / 1e6 for unit, t in times.items()}
            return {u: np.array(times[u])[(from_s <= s) & (s < to_s)] for u, s in seconds.items()}

        return score(part(recording.truth()), part(self.matches))

    def said(self, kind, *words):
        return any(k == kind and all(w in text for w in words) for k, text in self.notices)


def seconds(scene, count):
    return Recording(scene, count * 1_000_000, seed=5)


def test_recall_holds_as_amplitudes_fall(units):
    recording = seconds(SCENE.drifting(-0.35 * 60 / 16), 16)
    blocks = list(recording.blocks(4000))
    tracked, fixed = Followed(units, blocks), Followed(units, blocks, track=False)
    first = Score.pooled(tracked.score(recording, 0, 3).values())
    last = Score.pooled(tracked.score(recording, 13, 16).values())
    assert last.recall > first.recall - 0.05
    assert last.precision > first.precision - 0.05
    assert fixed.score(recording, 13, 16)["TT1.3"].recall < last.recall - 0.1
    assert tracked.sizes[-1, :3] == pytest.approx(0.69, abs=0.05)
    assert [kind for kind, _ in tracked.notices] == ["fade"] * 3


def test_a_small_steady_unit_neither_grows_nor_shrinks(tmp_path):
    scene = replace(with_neurons(SCENE, lambda n: n.cell == 3 and n), noise_uv=28)
    quiet = save_session(Recording(replace(scene, noise_uv=5), 4_000_000), tmp_path / "quiet")
    true = learn_units(quiet.spike_files, LearnOptions(raw=quiet.train))
    site = replace(true.sites[0], whitener=true.sites[0].whitener * 5 / 28, competitors=())
    recording = seconds(scene, 12)
    followed = Followed(replace(true, sites=(site,)), recording.blocks(4000))
    assert followed.score(recording, 0, 12)["TT1.3"].recall < 0.9  # so matches alone would mislead
    assert len(np.unique(followed.sizes[:, 0])) > 10
    assert followed.sizes[-8:, 0].mean() == pytest.approx(1, abs=0.04)


def test_a_vanishing_unit_stops_at_its_bound_in_small_steps(units):
    scene = with_neurons(SCENE, lambda n: replace(n, drift_per_minute=-3 * (n.cell == 1)))
    followed = Followed(units, seconds(scene, 16).blocks(4000))
    assert 0.5 <= followed.sizes[:, 0].min() < 0.55
    steps = np.linalg.norm(np.diff(followed.white, axis=0), axis=2)
    assert (steps / np.linalg.norm(followed.white[:-1], axis=2)).max() < 0.052
    assert followed.said("bound", "TT1.1", "size")
    assert followed.sizes[-1, 1:3] == pytest.approx(1, abs=0.05)


def test_a_unit_does_not_walk_onto_its_neighbour(units):
    site = units.sites[0]
    twin = replace(site.units[0].template, waveform_uv=site.units[0].template.waveform_uv * 0.62)
    guarded = replace(units, sites=(replace(site, competitors=(*site.competitors, twin)),))
    scene = with_neurons(SCENE, lambda n: replace(n, drift_per_minute=-2 * (n.cell == 1)))
    followed = Followed(guarded, seconds(scene, 12).blocks(4000))
    own, other = np.linalg.norm(followed.white[:, [0, -1]], axis=2).T
    assert own[-1] < 0.9 * own[0]
    assert (own / other).min() > 1.3
    assert followed.said("bound", "TT1.1", "too near")


def test_noise_is_followed_and_a_dead_wire_is_not(units):
    louder = Followed(units, seconds(replace(SCENE, noise_uv=14), 8).blocks(4000))
    assert louder.noise_growth == pytest.approx(1.4, abs=0.1)

    packets = np.concatenate(list(seconds(SCENE, 4).blocks()))
    packet_counts(packets)[32_000:, 2] = 0
    packets = build_packets(packet_timestamps(packets), packet_counts(packets))
    dead = Followed(units, np.array_split(packets, 32))
    assert dead.said("bound", "noise of TT1")
    assert np.array_equal(*(dead.history[i].sites[0].whitener for i in (2, -1)))


def test_nothing_is_learned_under_a_blanking_input(units):
    def blocks(ttl):
        for packets in seconds(SCENE.drifting(-3), 4).blocks(4000):
            flicker = ttl * (np.arange(len(packets)) % 100 < 50)
            yield build_packets(packet_timestamps(packets), packet_counts(packets), flicker)

    rules = replace(RULES, blanking=runs.BlankingRules(ttl_mask=4, after_ttl_us=1000))
    assert len(Followed(units, blocks(4), rules).history) == 1
    assert Followed(units, blocks(2), rules).sizes[-1, 0] < 0.95


def test_artefacts_teach_nothing(units):
    packets = np.concatenate(list(seconds(SCENE, 5).blocks()))
    clean = Followed(units, np.array_split(packets.copy(), 40))
    counts = packet_counts(packets)
    for start in range(1000, len(counts) - 400, 1500):
        counts[start : start + 400, :4] += (3e5 * np.exp(-np.arange(400) / 40)).astype(int)[:, None]
    packets = build_packets(packet_timestamps(packets), counts)
    followed = Followed(units, np.array_split(packets, 40))
    assert len(followed.history) > 5
    assert followed.sizes[-1, :3] == pytest.approx(1, abs=0.04)
    assert followed.noise_growth == pytest.approx(clean.noise_growth, abs=0.02)


def test_a_unit_whose_matches_are_all_blanked_is_held(units):
    blanking = runs.BlankingRules(after_pulse_us=500)
    rules = runs.GuardRules(runs.LineRules(min_interval_us=0), blanking=blanking)
    followed = Followed(units, seconds(SCENE, 3).blocks(4000), rules)
    assert followed.said("bound", "TT1.1", "blanking")
    assert (followed.sizes[:, :3] == 1).all()


@pytest.mark.parametrize(("later_hz", "word"), [(8, None), (14, None), (40, "rose"), (0, "fell")])
def test_a_rate_jump_is_told_once(later_hz, word):
    counts = np.random.default_rng(1).poisson(5 * np.repeat([8, later_hz], 500))
    watch = RateWatch()
    said = [(i, text) for i, count in enumerate(counts) if (text := watch.add(int(count), 5))]
    assert [text.split()[0] for _, text in said] == [word] * bool(word)
    assert all(500 <= period < 504 for period, _ in said)


def test_a_tracked_live_run_is_repeated_exactly(units, tmp_path):
    packets = np.concatenate(list(seconds(SCENE.drifting(-3), 3).blocks()))
    blanking = runs.BlankingRules(after_pulse_us=2000)
    settings = {"record": True, "track": True, "min_interval_us": 100_000}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with SteppedRun(units, tmp_path / "run", blanking, **settings) as run:
            for updates, part in enumerate(np.array_split(packets, 4), 1):
                (run.arm if updates % 2 else run.disarm)()
                run.send(part)
                until(
                    lambda n=updates: (
                        run.step(0) is None or run.summary()["tracking"]["updates"] >= n
                    )
                )
    assert "blank" in column(run.folder / "events.csv", "kind")
    assert runs.repeat(run.folder, tmp_path / "again")["repeats"]["same"]
    matches = rows(run.folder / "matches.csv")
    assert len(matches) > 200
    assert rows(tmp_path / "again/matches.csv") == matches
    log = (run.folder / "tracking.jsonl").read_text()
    assert (tmp_path / "again/tracking.jsonl").read_text() == log
    tracks = [row for row in rows(run.folder / "events.csv") if row["kind"] == "track"]
    lines = log.splitlines()
    assert [json.loads(line)["after_us"] for line in lines] == [
        int(r["timestamp_us"]) for r in tracks
    ]
    last = History(run.folder).last_units().units[0].template.waveform_uv
    assert np.abs(last).max() < 0.98 * np.abs(units.units[0].template.waveform_uv).max()

    summary = runs.replay(
        run.folder / "raw.nrd", units, runs.Settings(track=True), tmp_path / "own"
    )
    assert summary["tracking"]["updates"] > 1
    assert rows(tmp_path / "own/matches.csv") != matches
    assert runs.repeat(tmp_path / "own", tmp_path / "own-again")["repeats"]["same"]

    (run.folder / "tracking.jsonl").write_text(log[: len(log) - 100])
    with pytest.raises(SpikematchError, match=f"line {len(lines)} of .* damaged"):
        runs.repeat(run.folder, tmp_path / "cut")


@pytest.mark.filterwarnings("ignore:armed with no --ttl")
def test_a_tracked_run_stays_armed_through_its_updates_and_their_upload(units, tmp_path):
    packets = np.concatenate(list(seconds(SCENE.drifting(-3), 1.5).blocks()))
    chosen = runs.Triggers(["TT1.1"])
    with SteppedRun(units, tmp_path / "run", track=True, triggers=chosen) as run:
        run.arm()
        run.send(packets)
        until(lambda: run.step(0) is None or run.summary()["tracking"]["updates"])
        with ThreadPoolExecutor() as pool:
            uploading = pool.submit(control.activate, History(run.folder).last_units())
            until(lambda: run.step(0) is None or uploading.done())
        assert uploading.result()
        assert run.status().armed
