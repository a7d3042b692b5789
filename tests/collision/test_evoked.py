"""The analysis of sweeps, on signals whose every spike is known."""

import time
from contextlib import closing
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from collision import sweep_maker as make
from collision.sweep_maker import MS, analyse, artefact, blind_ms, latencies_ms, spike, sweeps
from spikematch.collision import Criteria, Evidence, StimulationSite, analysed
from spikematch.collision.analysed import Analysed
from spikematch.collision.evidence import Spans
from spikematch.collision.evoked import analysis, site
from spikematch.collision.finding import examine
from spikematch.collision.live_sweeps import LiveSweeps
from spikematch.collision.trial_log import TrialLog
from spikematch.neuralynx import RAW_MICROVOLTS
from spikematch.units import Band, EnvelopeSite, Unit, UnitSet


def at(*latencies):
    return approx(list(latencies), abs=0.04)


@pytest.mark.parametrize("tail", make.TAILS)
@pytest.mark.parametrize("wires", [4, 1])
def test_a_spike_in_every_trial_is_not_taken_for_part_of_the_artefact(tail, wires):
    made = sweeps(lambda rng, _: artefact(rng, tail)[:, :wires] + spike("A", MS - 2, wires))
    block = analyse(made, make.units("A", wires))
    assert latencies_ms(block, "A") == [at(2)] * 20
    assert max(blind_ms(block, "A")) < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_in_step_with_the_ringing_is_not_taken_for_it(seed):
    made = sweeps(lambda rng, _: artefact(rng, "ringing") + spike("A", MS - 1.88), seed=seed)
    assert latencies_ms(analyse(made), "A") == [at(1.88)] * 20


@pytest.mark.parametrize("tail", make.TAILS)
def test_an_artefact_alone_gives_no_spike(tail):
    block = analyse(sweeps(lambda rng, _: artefact(rng, tail)))
    assert latencies_ms(block, "A") == latencies_ms(block, "B") == [[]] * 20
    assert not block.units["A"].false.any()


@pytest.mark.parametrize("apart", [0, 0.1, 0.3, 0.8])
def test_two_units_at_one_latency_are_told_apart_in_each_trial(apart):
    def signal(rng, trial):
        fired = spike("A", MS - 3) * (trial != 4) + spike("B", MS - 3 - apart) * (trial != 9)
        return artefact(rng, "ringing") + fired

    block = analyse(sweeps(signal))
    assert latencies_ms(block, "A") == [[] if trial == 4 else at(3) for trial in range(20)]
    assert latencies_ms(block, "B") == [[] if trial == 9 else at(3 + apart) for trial in range(20)]


def test_a_spike_just_before_the_stimulus_changes_nothing_after_it():
    def signal(rng, trial):
        return artefact(rng, "power law") + spike("A", MS - 1.6) + trial % 2 * spike("A", MS + 0.4)

    assert latencies_ms(analyse(sweeps(signal)), "A") == [at(1.6), at(-0.4, 1.6)] * 10


@pytest.mark.parametrize(("size", "seen"), [(1.7, True), (0.9, True), (0.4, False)])
def test_a_larger_spike_is_the_units_and_a_far_smaller_one_is_not(size, seen):
    block = analyse(sweeps(lambda rng, _: artefact(rng, "ringing") + size * spike("A", MS - 6)))
    assert latencies_ms(block, "A") == [at(6) if seen else []] * 20
    assert not block.units["A"].false.any()


def test_a_cell_that_only_resembles_the_unit_is_no_spike_and_may_hide_one():
    other = spike("A", MS - 6) * [1.1, 0.1, 2.2, 0.2]
    block = analyse(sweeps(lambda rng, _: artefact(rng, "none") + other), make.units("A"))
    false = block.units["A"].false
    assert false.sum() >= 18
    assert latencies_ms(block, "A") == [[]] * 20
    assert {5.5, 6} & set(blind_ms(block, "A"))
    assert set(block.bins_us[:-1][false > 0]) <= {5500, 6000}


SATURATIONS = {
    "at the converter's rail": lambda uv, rng: np.full_like(uv, 131_071),
    "clipped": lambda uv, rng: np.full_like(uv, -7000),
    "clipped before the noise": lambda uv, rng: 7000 + rng.normal(0, 8, uv.shape),
    "held by a blanking circuit": lambda uv, rng: np.full_like(uv, 700),
}


@pytest.mark.parametrize("kind", SATURATIONS)
def test_a_saturated_electrode_is_blind_and_its_neighbour_is_not(kind):
    during, rng = (MS > 0.3) & (MS < 4), np.random.default_rng(1)

    def saturate(microvolts):
        microvolts[during, :4] = SATURATIONS[kind](microvolts[during, :4], rng)
        recovery = np.exp(-(MS[MS >= 4] - 4) / 0.8)[:, None]
        microvolts[MS >= 4, :4] += (microvolts[during, :4].mean(axis=0) - 700) * recovery
        return microvolts

    def signal(rng, _):
        return np.tile(artefact(rng, "none") + spike("A", MS - 2.5) + spike("B", MS - 9), 2)

    block = analyse(sweeps(signal, spoil=saturate), make.units(electrodes=2))
    assert (latencies_ms(block, "A"), latencies_ms(block, "B")) == ([[]] * 20, [at(9)] * 20)
    assert set(blind_ms(block, "A")) >= set(np.arange(0, 4, 0.25))
    assert max(blind_ms(block, "B")) < 8
    assert latencies_ms(block, "A2") == [at(2.5)] * 20
    middles_us = block.stimuli_us + 2500
    assert Spans(block.units["A"].hidden_us).touch(middles_us, middles_us).all()
    assert not Spans(block.units["A2"].hidden_us).touch(middles_us, middles_us).any()


def test_latency_runs_from_the_logged_time_though_the_artefact_comes_later():
    delays = np.random.default_rng(2).integers(0, 30, 20) / 32

    def signal(rng, trial):
        return artefact(rng, "ringing", MS - delays[trial]) + spike("A", MS - 2 - delays[trial])

    assert latencies_ms(analyse(sweeps(signal)), "A") == [at(2 + delay) for delay in delays]


def test_each_pulse_of_a_pair_has_its_own_response():
    def signal(rng, trial):
        pulses = (0, 5) if trial > 15 else (0,)
        return sum(artefact(rng, "power law", MS - ms) + spike("A", MS - ms - 2) for ms in pulses)

    made = sweeps(signal)
    made += [sweep._replace(at_us=sweep.at_us + 5000) for sweep in made[16:]]
    block = analyse(sorted(made, key=lambda sweep: sweep.at_us))
    lags_us = (block.units["A"].spikes.peaks_us - make.START_US) % 1_000_000
    assert (lags_us / 1000).tolist() == at(*[2] * 16, *[2, 7] * 4)


def test_lost_packets_are_hidden_and_no_miss():
    made = sweeps(lambda rng, _: artefact(rng, "ringing") + spike("A", MS - 5))
    made[3] = made[3]._replace(packets=made[3].packets[(MS < 4) | (MS > 6)])
    block = analyse(made)
    assert latencies_ms(block, "A") == [[] if trial == 3 else at(5) for trial in range(20)]
    peaks_us = block.stimuli_us + 5000
    assert np.flatnonzero(Spans(block.units["A"].hidden_us).touch(peaks_us, peaks_us)) == [3]


def test_a_dead_wire_is_no_obstacle():
    def kill(microvolts):
        microvolts[:, 2] = 0
        return microvolts

    made = sweeps(lambda rng, _: artefact(rng, "ringing") + spike("A", MS - 2), spoil=kill)
    known = make.units("A")
    known.units[0].template.waveform_uv[:, 2] = 0
    assert latencies_ms(analyse(made, known), "A") == [at(2)] * 20


@pytest.mark.parametrize(
    ("wires", "from_ms", "level_uv"),
    [(4, -30, 0), (1, -30, 0), (4, -30, 131_071), (4, -20, 131_071)],
)
def test_a_wire_that_has_died_since_the_upload_hides_its_units(wires, from_ms, level_uv):
    def kill(microvolts):
        microvolts[from_ms <= MS, :wires] = level_uv
        return microvolts

    block = analyse(sweeps(lambda *_: spike("A", MS - 3), trials=4, spoil=kill))
    assert blind_ms(block, "A") == (block.bins_us[:-1] / 1000).tolist()


def test_sites_that_are_stimulated_together_do_not_double_the_spikes():
    block = analyse(sweeps(lambda *_: spike("A", MS + 20) + spike("A", MS - 3), trials=4))
    kept, sites = Analysed(), {"V4": block.stimuli_us, "SC": block.stimuli_us}
    for name in sites:
        kept.add(replace(block, site=name), 0)
    assert len(kept.amend(Evidence({"A": block.stimuli_us[:0]}, sites)).all_spikes("A")) == 8


def test_a_look_at_one_unit_does_not_work_out_the_spikes_of_all(monkeypatch):
    block = analyse(sweeps(lambda *_: spike("A", MS - 3), trials=2))
    spikes = {f"u{count}": make.START_US + 70_000 * np.arange(count) for count in range(50)}
    (kept := Analysed()).add(replace(block, units=dict.fromkeys(spikes, block.units["A"])), 0)
    monkeypatch.setattr(analysed, "_peaks_us", merge := Mock(wraps=analysed._peaks_us))
    examine(kept.amend(Evidence(spikes, {"site": block.stimuli_us})), "u7", "site", Criteria())
    assert {call.args[1] for call in merge.call_args_list} == {"u7", "u49"}


def test_a_live_trace_is_made_again_when_the_model_improves(tmp_path):
    made = sweeps(lambda rng, _: artefact(rng, "ringing"), trials=4)
    trial_log = TrialLog(["A"], [StimulationSite("site", 0)])
    live = LiveSweeps(make.units(), Criteria(longest_latency_us=14_000), trial_log)
    key = "A", made[0].at_us

    def until(ready):
        for _ in range(6000):
            live.step()
            if ready():
                return
            time.sleep(0.01)
        pytest.fail("it never came")

    def trace():
        return live.traces({"A": [key[1]]}).get(key)

    def stimulate(some):
        for sweep in some:
            trial_log.stimuli["site"].append(sweep.at_us)
            live(sweep.packets)
            live.step()
        until(live.settle)

    live.open(tmp_path / "sweeps.nrd")
    with closing(live):
        stimulate(made[:2])
        until(trace)
        first = trace()
        stimulate(made[2:])
        until(lambda: trace() is not first)
        assert not np.allclose(trace().microvolts, first.microvolts, equal_nan=True)


def test_an_envelope_serves_as_a_template():
    middle = np.rint(spike("A", (np.arange(32) - 7) / 32) / RAW_MICROVOLTS).astype(int)
    site = EnvelopeSite("E", (0, 1, 2, 3), (Unit("A", Band(middle - 2000, middle + 2000)),))
    made = sweeps(lambda rng, trial: artefact(rng, "ringing") + trial % 2 * spike("A", MS - 2))
    assert latencies_ms(analyse(made, UnitSet(make.RATE_HZ, (site,))), "A") == [[], at(2)] * 10


def test_a_live_analysis_ends_just_as_a_recorded_one(monkeypatch):
    monkeypatch.setattr(site, "BLOCK_TRIALS", (8, 8))
    made = sweeps(
        lambda rng, trial: artefact(rng, "ringing") * (1 + trial / 9) + spike("B", MS - 3)
    )
    stimuli_us = np.array([sweep.at_us for sweep in made])
    found = []
    for live in True, False:
        own, kept = analysis.Analysis(make.units(), ["B"], make.LONGEST_US), Analysed()
        for count, sweep in enumerate(made, 1):
            blocks = own.add("site", sweep, [], wait=not live)
            for block in blocks + (own.update(final=False) + own.work() if live else []):
                kept.add(block, 0)
            if live:
                evidence = kept.amend(Evidence({"B": stimuli_us[:0]}, {"site": stimuli_us}))
                assert len(evidence.all_spikes("B")) == count
        for block in own.update(final=True):
            kept.add(block, 0)
        evidence = kept.amend(Evidence({"B": stimuli_us[:0]}, {"site": stimuli_us}))
        found.append(
            [evidence.all_spikes("B").tolist(), np.array(evidence.sights["B", "site"]).tolist()]
        )
    assert found[0] == found[1]


def test_within_a_sweep_the_analysis_overrules_the_trigger():
    block = analyse(sweeps(lambda rng, _: artefact(rng, "none") + spike("A", MS - 3), trials=4))
    first_us, unswept_us = block.stimuli_us[0], block.stimuli_us[-1] + 10**6
    matched = Evidence(
        {"A": first_us + np.array([-90_000, 200, 3100, 8000])},
        {"site": np.append(block.stimuli_us, unswept_us)},
    )
    (kept := Analysed()).add(block, 0)
    evidence = kept.amend(replace(matched, blanks=Spans([(first_us, first_us + 9000)])))
    assert ((evidence.spikes["A"] - first_us) / 1000).tolist() == at(-90, 3)
    assert len(evidence.evoked["A"]) == 3
    peaks_us = matched.stimuli["site"] + 3000
    assert evidence.hidden["A"].touch(peaks_us, peaks_us).tolist() == [False] * 4 + [True]
