"""The planner and the verdicts against the simulated brain, in spike times only."""

import itertools
from random import Random
from types import SimpleNamespace

import pytest

from spikematch import SpikematchError
from spikematch.collision import Protocol, StimulationSite, judge
from spikematch.collision.screen import Screen
from spikematch.collision.trial_log import TrialLog
from spikematch.rig.bench import SpikeBench
from spikematch.rig.brain import Axon, Cell
from spikematch.rig.pitfalls import ISOLATED, KINDS, OTHERS, Subject
from spikematch.rig.study import screen_subjects, stimuli_at_random
from spikematch.runs import GuardRules, LineRules

PLAIN = Subject(Cell(5, axon=Axon(3900, refractory_us=1400)))


@pytest.mark.parametrize("seed", range(2))
def test_every_pitfall_in_one_screen(seed):
    rng = Random(seed)
    subjects = {kind: draw(rng) for kind, draw in KINDS.items()}
    verdicts, _ = screen_subjects(subjects, seed, Protocol(), losses_hz=seed % 2)
    called = {verdict.unit for verdict in verdicts if verdict.verdict == "antidromic"}
    assert called >= ISOLATED.keys()
    assert not called & OTHERS.keys()
    # However many collision trials the other units' stimuli have given it.
    for late in (v.finding.test.just_late for v in verdicts if v.unit in ISOLATED):
        assert late.trials >= (3 if late.rate == 1 else 8)


def test_a_seed_gives_the_same_screen_on_a_slow_machine(monkeypatch):
    def stimuli():
        return screen_subjects({"A": PLAIN, "B": PLAIN}, 1, Protocol())[1].stimuli

    usual = stimuli()
    slow = SimpleNamespace(monotonic=itertools.count(step=0.03).__next__)
    monkeypatch.setattr("spikematch.collision.screen.time", slow)
    assert stimuli() == usual


def test_triggering_takes_far_fewer_stimuli_than_chance():
    triggered = sum(
        screen_subjects({"A": PLAIN}, s, Protocol())[1].pulses.total() for s in range(3)
    )
    assert 5 * triggered < sum(stimuli_at_random(PLAIN, seed) for seed in range(3))


def test_the_sweep_finds_the_boundary_and_pairs_the_refractory_period():
    subject = Subject(Cell(5, 2500, axon=PLAIN.cell.axon), recall=1, evoked_recall=1)
    (verdict,), _ = screen_subjects({"A": subject}, 2, Protocol(paired=True, sweep_trials=8))
    assert verdict.boundary_us == pytest.approx(3900 + 1400 - 100, abs=200)
    following = verdict.finding.test.following
    assert (following.refractory_us, following.fast.rate) == (3000, 1)


def test_each_site_has_its_line_and_its_verdict():
    sites = StimulationSite("V4", 0), StimulationSite("SC", 3)
    subjects = {"A": PLAIN, "B": Subject(Cell(9, axon=Axon(7000, line=3)))}
    verdicts, _ = screen_subjects(subjects, 1, Protocol(sites))
    assert [v.verdict for v in verdicts] == [
        "antidromic",
        "no response",
        "no response",
        "antidromic",
    ]


@pytest.mark.parametrize("seed", [221, 68], ids=["dip", "trough"])
def test_listening_undoes_a_chance_lack_of_intervals(seed):
    subject = Subject(Cell(8, bursts=0.3, axon=Axon(11_900)))
    (hasty,), _ = screen_subjects({"A": subject}, seed, Protocol(patience_us=0))
    (patient,), _ = screen_subjects({"A": subject}, seed, Protocol())
    assert "could explain" in hasty.reason
    assert patient.verdict == "antidromic"


def test_listening_does_not_undo_a_real_lack(monkeypatch):
    class Lacking(SpikeBench):
        def _is_seen(self, unit, firing):
            spontaneous = firing.time_us - self._stimulus_us > 50_000
            lacking = spontaneous and 16_000 < firing.time_us - self._seen_us[unit] < 26_000
            return super()._is_seen(unit, firing) and not (lacking and self._rng.random() < 0.8)

    monkeypatch.setattr("spikematch.rig.study.SpikeBench", Lacking)
    (verdict,), _ = screen_subjects({"A": Subject(Cell(11, axon=Axon(11_900)))}, 1, Protocol())
    assert "could explain" in verdict.reason


def test_a_silent_unit_ends_inconclusive():
    (verdict,), trial_log = screen_subjects({"A": Subject(Cell(0, axon=Axon(3900)))}, 1, Protocol())
    assert verdict.verdict == "inconclusive"
    assert trial_log.pulses.total() < 10


def test_the_limit_on_stimuli_holds():
    assert screen_subjects({"A": PLAIN}, 1, Protocol(most_stimuli=7))[1].pulses.total() == 7


@pytest.mark.parametrize("firing_hz", [0, 15], ids=["silent", "firing"])
def test_a_screen_sorts_its_first_trials_as_its_saved_events_do(firing_hz):
    protocol = Protocol(baseline_us=0, most_stimuli=6)
    bench = SpikeBench({"A": Subject(Cell(firing_hz, axon=Axon(3900)), evoked_recall=1)}, 1)
    live, saved = (TrialLog(["A"], protocol.sites) for _ in range(2))
    screen, events = Screen(bench, protocol, GuardRules(), live, seed=1), []
    screen.take([], bench.now_us)
    bench.now_us += 20_000  # of a stream with nothing to log
    while not screen.ended:
        screen.act(armed=True)
        events += (new := bench.step())
        screen.take(new, bench.now_us)
    saved.begin(min(event.timestamp_us for event in events))
    saved.add(events)
    during, after = (judge(each.evidence())[0].to_json() for each in (live, saved))
    assert during == after
    assert after["trials"]["void"]["trials"] == (firing_hz == 0)


def steps(protocol, armed):
    bench = SpikeBench({"A": PLAIN}, 1)
    screen = Screen(bench, protocol, GuardRules(), TrialLog(["A"], protocol.sites))
    for _ in range(400):
        screen.take(bench.step(), bench.now_us)
        screen.act(armed)
    return screen


def test_nothing_is_asked_for_while_disarmed():
    assert steps(Protocol(), armed=False).stimuli == 0


def test_an_input_that_never_shows_the_pulse_stops_the_screen():
    with pytest.raises(SpikematchError, match="last 3 pulses did not show"):
        steps(Protocol((StimulationSite("V4", 0, input=2),)), armed=True)


def test_the_guard_must_outlast_the_response():
    rules = GuardRules(LineRules(min_interval_us=200_000))
    with pytest.raises(SpikematchError, match="evoked spike could trigger"):
        Screen(SpikeBench({}, 1), Protocol(), rules, TrialLog([], Protocol().sites))


def test_a_screen_that_is_armed_as_it_listens_says_that_it_listens():
    screen = Screen(SpikeBench({}, 1), Protocol(), GuardRules(), TrialLog(["A"], Protocol().sites))
    screen.take([], 10**6)
    for armed, activity in (False, "disarmed"), (True, "listening"):
        screen.act(armed)
        assert screen.activity == activity
