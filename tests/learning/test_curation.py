"""Changes by hand, on the sorted spike file of a simulated tetrode."""

from dataclasses import replace

import numpy as np
import pytest

from spikematch.errors import SpikematchError
from spikematch.gui.unit_plots import plots
from spikematch.learning import LearnOptions, learn_units
from spikematch.learning.curation import Draft, drafts_of, learn_drafts, units_of
from spikematch.learning.sources import gather
from spikematch.rig import Recording, Scene, save_spikes
from spikematch.units.file import dump_units


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    recording = Recording(Scene.random(1, electrodes=1, neurons=3), 12_000_000, 1)
    return save_spikes(recording, tmp_path_factory.mktemp("spikes"))


@pytest.fixture(scope="module")
def draft(files):
    [found] = learn_drafts(gather(files, LearnOptions()), LearnOptions())
    return found


def test_an_untouched_draft_is_what_the_command_learns(files, draft):
    assert dump_units(units_of([draft])) == dump_units(learn_units(files))


def test_a_split_undoes_a_merge_and_names_stay_with_their_cells(draft):
    named = draft.renamed("TT1.3", "TT1.4").renamed("TT1.1", "big").dropping(["TT1.4"])
    merged = named.merged(["big", "TT1.2"])
    spikes = [unit.quality.spikes for unit in draft.site.units]
    assert [unit.quality.spikes for unit in merged.site.units] == [sum(spikes[:2]), spikes[2]]
    parted = merged.split("big")
    assert (parted.names, parted.dropped) == (["big", "TT1.4", "TT1.5"], {"TT1.4"})
    smaller = draft.members(draft.names[np.argmin(spikes[:2])])
    assert np.mean(parted.members("TT1.5") == smaller) > 0.98
    site = parted.finished()
    assert [unit.name for unit in site.units] == ["big", "TT1.5"]
    assert site.competitors[0] is parted.site.units[1].template


def test_a_name_never_passes_to_another_unit(draft):
    merged = draft.merged(["TT1.2", "TT1.3"])
    assert merged.split("TT1.1").names == ["TT1.1", "TT1.2", "TT1.4"]
    named = merged.renamed("TT1.2", "TT1.4").renamed("TT1.4", "small")
    assert named.by_method("envelope").split("TT1.1").names == ["TT1.1", "small", "TT1.5"]
    assert named.renamed("small", "TT1.2").names == merged.names
    for taken in "TT1.2", "TT1.3", "TT1.4":
        with pytest.raises(SpikematchError, match="another unit was called"):
            named.renamed("TT1.1", taken)
    undone = draft.split("TT1.1")
    assert draft.restored(undone, []).split("TT1.2").names[-1] == "TT1.4"
    assert draft.restored(undone, ["TT1.4"]).split("TT1.2").names[-1] == "TT1.5"


def test_the_dial_keeps_a_doubt_that_it_cannot_try(draft):
    unit = draft.site.units[0]
    poor = replace(unit, quality=replace(unit.quality, precision=0.43, recall=0.1))
    bare = Draft(replace(draft.site, units=(poor,)), draft.rate_hz)
    assert len(poor.quality.doubts) == 2
    assert bare.tuned(1).site.units[0].quality.doubts == poor.quality.doubts


def test_bounds_by_hand_are_tried_and_outlast_other_changes(draft):
    envelope = draft.by_method("envelope")
    band = envelope.site.units[2].template
    shut = envelope.bounded("TT1.3", band.high_counts, band.high_counts)
    assert envelope.site.units[2].quality.recall > 0.5
    assert shut.site.units[2].quality.recall == 0
    kept = shut.tuned(60).merged(["TT1.1", "TT1.2"]).site
    np.testing.assert_array_equal(kept.units[1].template.low_counts, band.high_counts)
    assert kept.threshold == 60
    with pytest.raises(SpikematchError, match="above its high bound"):
        envelope.bounded("TT1.3", band.high_counts, band.low_counts)


def test_the_dial_gives_what_it_promised_and_the_rate_is_the_files(draft):
    shown = plots(draft)
    for stop, points in zip(shown["stops"], shown["trade_off"], strict=True):
        qualities = [unit.quality for unit in draft.tuned(stop).site.units]
        assert [(q.recall, q.delay_us) for q in qualities] == [
            (point["recall"], point["delay_us"]) for point in points
        ]
    for unit, own in zip(draft.site.units, shown["units"], strict=True):
        assert np.mean(own["rate"]["hz"]) == pytest.approx(unit.quality.spikes / 12, rel=0.05)


def test_templates_alone_forget_what_was_expected_and_cannot_be_split(draft):
    [bare] = drafts_of(units_of([draft]))
    assert bare.tuned(1).site.units[0].quality.precision is None
    for change, cause in [
        (lambda: bare.split("TT1.1"), "no spikes"),
        (lambda: bare.renamed("TT1.1", "TT1.2"), "already"),
        (lambda: draft.split("TT1.1", draft.members("TT1.1")), "each part"),
        (lambda: units_of([bare.dropping(bare.names)]), "no unit"),
    ]:
        with pytest.raises(SpikematchError, match=cause):
            change()
