"""Whether two units are one neuron, on simulated and real spike files."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

from engine.scenes import simultaneous_spikes
from engine.synthetic import marker_units
from spikematch.learning import LearnOptions, learn_units
from spikematch.learning.curation import learn_drafts
from spikematch.learning.sources import gather
from spikematch.rig import Recording, Scene, save_spikes
from spikematch.units import UnitSet, save_units
from spikematch.units.filters import delay_matrix
from spikematch.units.identity import changed_units, pair_units, unit_changes

UNITS = simultaneous_spikes(1, 4, 2, 32)[0]
[SITE] = UNITS.sites
FIRST = SITE.units[0].template


def with_waveforms(*waveforms_uv, **changes):
    pairs = zip(SITE.units, waveforms_uv, strict=False)
    units = tuple(replace(u, template=replace(FIRST, waveform_uv=w)) for u, w in pairs)
    return replace(UNITS, sites=(replace(SITE, units=units, **changes),))


def assert_only_namesakes_are_the_same(old, new):
    pairs = list(itertools.product(old.names, new.names))
    same = [p for p, change in zip(pairs, unit_changes(old, new, pairs), strict=True) if change < 1]
    assert same == [(name, name) for name in old.names]


@pytest.mark.parametrize(("wires", "method"), [(4, "early"), (1, "early"), (4, "envelope")])
def test_cells_keep_their_identity_in_a_noisier_recording(tmp_path_factory, wires, method):
    def learned(seed, noise_uv):
        recording = Recording(Scene.random(seed, wires=wires, noise_uv=noise_uv), 10**7, noise_uv)
        files = save_spikes(recording, tmp_path_factory.mktemp("spikes"))
        return learn_units(files, LearnOptions(method=method))

    first = learned(1, 10)
    assert_only_namesakes_are_the_same(first, learned(1, 11))
    if wires == 4:
        assert changed_units(first, learned(7, 10)) == list(first.names)


def test_real_clusters_keep_their_identity_through_their_file(recordings):
    file = recordings / "neuropil-Spike_Sorting/TT3_1m.ntt"
    [draft] = learn_drafts(gather([file], LearnOptions()), LearnOptions())
    times_us = draft.fitter.examples.timestamps_us
    early = times_us < np.median(times_us)
    halves = (UnitSet(draft.rate_hz, (draft.fitter.site(half),)) for half in (early, ~early))
    assert_only_namesakes_are_the_same(*halves)


def test_a_near_neighbour_or_competitor_narrows_what_is_allowed():
    own = FIRST.waveform_uv
    smaller = with_waveforms(0.88 * own)
    assert changed_units(with_waveforms(own), smaller) == []
    assert changed_units(with_waveforms(own, 0.8 * own), smaller) == ["S0.0"]
    rival = replace(FIRST, waveform_uv=0.8 * own)
    assert changed_units(with_waveforms(own, competitors=(rival,)), smaller) == ["S0.0"]
    assert changed_units(with_waveforms(own), with_waveforms(0.7 * own)) == ["S0.0"]


def test_alignment_and_the_order_of_wires_do_not_count_but_the_wires_do():
    own = FIRST.waveform_uv
    assert changed_units(UNITS, with_waveforms(delay_matrix(len(own), 1.5) @ own)) == []
    assert changed_units(UNITS, with_waveforms(own[:, ::-1], channels=(3, 2, 1, 0))) == []
    assert changed_units(UNITS, with_waveforms(own, channels=(4, 5, 6, 7))) == ["S0.0"]
    assert changed_units(marker_units((0, 1)), marker_units((0, 2))) == ["M.1"]


def test_twins_and_flat_lines_are_themselves():
    for units in with_waveforms(*[FIRST.waveform_uv] * 2), with_waveforms(0 * FIRST.waveform_uv):
        assert changed_units(units, units) == []


def test_one_weak_wire_of_four_may_differ():
    own = FIRST.waveform_uv
    by_size = np.abs(own).max(axis=0).argsort()

    def moved(wires):
        return with_waveforms(own, channels=tuple(c + 4 * (c in wires) for c in SITE.channels))

    assert changed_units(UNITS, moved(by_size[:1])) == []
    assert changed_units(UNITS, moved(by_size[:2])) == ["S0.0"]
    assert changed_units(UNITS, moved(by_size[-1:])) == ["S0.0"]


def test_a_unit_with_two_claims_is_ambiguous():
    own = FIRST.waveform_uv
    one, two = with_waveforms(own), with_waveforms(1.03 * own, 0.99 * own)
    [pairing] = pair_units(one, two)
    assert (pairing.verdict, pairing.candidates) == ("ambiguous", ["S0.1", "S0.0"])
    apart = replace(SITE, name="B", units=(replace(SITE.units[0], name="B.1"),))
    twins = replace(one, sites=(*one.sites, apart))
    assert [each.verdict for each in pair_units(twins, one)] == ["ambiguous"] * 2


def test_compare_pairs_by_waveform_and_not_by_name(cli, tmp_path):
    own, other = (unit.template.waveform_uv for unit in SITE.units)
    save_units(UNITS, tmp_path / "1.yaml")
    save_units(with_waveforms(-other, 1.02 * own), tmp_path / "2.yaml")
    answer = json.loads(cli("compare", "1.yaml", "2.yaml", "--json").stdout)
    verdicts = {name: (row["verdict"], row["same_as"]) for name, row in answer["units"].items()}
    assert verdicts == {"S0.0": ("same", "S0.1"), "S0.1": ("not found", None)}
    assert answer["new"] == ["S0.0"]
    assert "1 of 2 units are found again" in cli("compare", "1.yaml", "2.yaml").stdout
    save_units(with_waveforms(own, channels=(4, 5, 6, 7)), tmp_path / "3.yaml")
    assert "none is compared" in cli("compare", "1.yaml", "3.yaml").stderr
