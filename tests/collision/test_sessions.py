"""From raw signal to verdict, on the simulated brain with every trouble on."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from spikematch.collision import Criteria, StimulationSite, judge, read_runs
from spikematch.collision.folder import read_protocol
from spikematch.rig.brain import Axon, Cell, Synapse
from spikematch.rig.preparation import Preparation
from spikematch.rig.session import SITE, Session
from spikematch.rig.troubles import Troubles

CRITERIA = Criteria(longest_latency_us=30_000)
FAST, SLOW = Cell(9, axon=Axon(2400)), Cell(9, axon=Axon(8900))
SYNAPSE, SILENT = Cell(9, synapse=Synapse(6000, 600)), Cell(9)


def verdicts(folder, troubles, cells, **scene):
    drawn = Preparation.random(Troubles.parse(troubles, 5), electrodes=1, **scene)
    cells = dict(zip(drawn.cells, cells, strict=True))
    run = Session(replace(drawn, cells=cells, kinds={})).save(folder)
    found = judge(read_runs(run, CRITERIA, [StimulationSite(SITE, None, 0)]), CRITERIA)
    shutil.rmtree(folder)
    return found


def test_one_tetrode_of_recorded_cells(tmp_path, recordings):
    like = [recordings / "neuropil-Spike_Sorting" / "TT3_1m.ntt"]
    found = verdicts(tmp_path, "all", [SLOW, FAST, SYNAPSE, SILENT], like=like)
    assert [each.verdict for each in found] == [*["antidromic"] * 2, "synaptic", "no response"]
    assert [each.latency_us for each in found[:2]] == pytest.approx([9000, 2500], abs=60)


@pytest.mark.parametrize(("cell", "verdict"), [(FAST, "antidromic"), (SILENT, "no response")])
def test_one_wire_alone(tmp_path, cell, verdict):
    (found,) = verdicts(tmp_path, "all", [cell], wires=1, neurons=1)
    assert found.verdict == verdict


def test_saturation_hides_the_fast_responders_and_not_the_slow_one(tmp_path):
    cells = [SLOW, FAST, Cell(9, synapse=Synapse(2500, 200)), SILENT]
    slow, *hidden = verdicts(tmp_path, "all,saturation=4ms", cells)
    assert slow.verdict == "antidromic"
    assert {each.verdict for each in hidden} == {"inconclusive"}
    assert all(4000 < each.visible_from_us < 7000 for each in hidden)


def test_an_artefact_of_the_units_own_shape_is_no_axon(tmp_path):
    mimicked, axon = verdicts(tmp_path, "all", [Cell(9, field_us=3000), SLOW], neurons=2)
    assert (mimicked.verdict, axon.verdict) == ("inconclusive", "antidromic")
    assert mimicked.latency_us == pytest.approx(3000, abs=60)


def test_a_screen_of_the_first_release_opens():
    folder = Path(__file__).with_name("screen-version-1")
    assert read_protocol(folder).criteria == Criteria(longest_latency_us=5000)
    evidence = read_runs(folder)
    (stimulus_us,) = evidence.all_stimuli
    lags_us = evidence.all_spikes("TT1.1") - stimulus_us
    assert lags_us[(lags_us > 0) & (lags_us < 5000)] == pytest.approx([2500], abs=60)
    assert len(evidence.spikes["TT1.1"]) == (folder / "matches.csv").read_text().count(",TT1.1,")
