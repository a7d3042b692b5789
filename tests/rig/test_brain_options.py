"""The commands' choice of a simulated brain, and the demo's check of its verdicts."""

import json
from types import SimpleNamespace

import pytest

from spikematch.cli.brain_options import prepare_brain
from spikematch.cli.collide_demo import wrong_verdicts
from spikematch.rig.closed_loop import DEMO_CELLS


def test_the_brain_is_hard_unless_asked():
    assert str(prepare_brain({}, 1).troubles) == "all"
    gentle = prepare_brain({"trouble": "none"}, 1)
    assert (gentle.cells, gentle.troubles.names) == (DEMO_CELLS, set())


def test_a_large_brain_has_responders_at_both_sites():
    brain = prepare_brain({"electrodes": 32, "neurons": 6}, 1)
    assert (len(brain.cells), brain.scene.channels) == (192, 128)
    for line in 0, 1:
        truths = {brain.truth(unit, line)[0] for unit in list(brain.cells)[6:]}
        assert truths == {"antidromic", "synaptic", "no response"}


@pytest.mark.parametrize(
    ("trouble", "unit", "site", "verdict", "is_wrong"),
    [
        ("all", "TT2.3", "SC", "antidromic", False),
        ("all", "TT2.3", "V4", "antidromic", True),
        ("all", "TT1.1", "V4", "inconclusive", True),
        ("saturation", "TT1.1", "V4", "inconclusive", False),
        ("saturation", "TT1.1", "V4", "no response", True),
        ("saturation", "TT2.1", "V4", "inconclusive", True),
        ("lookalike", "TT1.3", "V4", "inconclusive", False),
        ("lookalike", "TT1.3", "V4", "antidromic", True),
    ],
)
def test_the_demo_checks_its_verdicts(trouble, unit, site, verdict, is_wrong):
    given = SimpleNamespace(unit=unit, site=site, verdict=verdict, reason="")
    assert bool(wrong_verdicts([given], prepare_brain({"trouble": trouble}, 1))) == is_wrong


def test_a_saved_brain_can_be_played_by_another(cli):
    save = "simulate", "--brain", "127.0.0.1:0", "--duration", "2s", "--json", "--save"
    first = json.loads(cli(*save, "first", "--electrodes", "1", "--wires", "2").stdout)
    done = cli(*save, "second", "--like", *first["spike_files"], "--electrodes", "3")
    assert "ST3.1 plays cell" in done.stderr
    assert len(json.loads(done.stdout)["spike_files"]) == 3


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("simulate --trouble none", "goes with --brain"),
        ("collide --electrodes 3", "goes with --demo"),
        ("collide --demo --trouble voley", "'volley'"),
        ("collide --demo --electrodes 999", "use fewer"),
    ],
)
def test_a_mistaken_brain_is_refused(cli, words, message):
    assert message in cli(*words.split(), ok=False).stderr
