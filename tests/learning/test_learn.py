import dataclasses

import numpy as np
import pytest

from learning.accuracy import match_times, scores
from spikematch import SpikematchError, SpikematchWarning
from spikematch.learning import LearnOptions, learn_units
from spikematch.neuralynx import Filters, RawFile, read_spikes, write_spikes
from spikematch.rig import Electrode, Recording, Scene, Score, read_times, save_spikes


def on_test_recording(units, session):
    return scores(units, RawFile(session.test), read_times(session.truth))


def rewrite(source, path, **changes):
    file = read_spikes(source)
    facts = ["timestamps_us", "cells", "samples", "channels", "rate_hz", "microvolts_per_count"]
    facts += ["inverted", "entity", "filters", "timestamp_lag_us"]
    write_spikes(path, **{name: getattr(file, name) for name in facts} | changes)
    return path


@pytest.mark.parametrize("with_raw", [False, True])
def test_units_match_their_own_spikes_soon_after_the_peak(session, with_raw):
    units = learn_units(session.spike_files, LearnOptions(raw=session.train if with_raw else None))
    assert units.names == ("TT1.1", "TT1.2", "TT1.3")
    results = on_test_recording(units, session)
    for unit in units.units:
        result = results[unit.name]
        assert min(result.precision, result.recall) > 0.95
        assert result.median_delay_us < 100
        assert unit.quality.precision == pytest.approx(result.precision, abs=0.05)
        assert unit.quality.recall == pytest.approx(result.recall, abs=0.05)
        assert unit.quality.delay_us == pytest.approx(result.median_delay_us, abs=50)


def test_the_lookahead_is_the_longest_wait(session):
    options = LearnOptions(raw=session.train, lookahead=6, certainty=500)
    results = on_test_recording(learn_units(session.spike_files, options), session)
    assert Score.pooled(results.values()).median_delay_us == pytest.approx(6 * 31.25, abs=31)


@pytest.mark.parametrize(
    ("view", "with_raw", "delay_us"),
    [
        ("cheetah", False, 2219),
        ("cheetah", True, 2219),
        ("causal", False, 750),
        ("causal", True, 750),
    ],
)
def test_the_envelope_works_behind_either_filter(session, view, with_raw, delay_us):
    raw = session.train if with_raw else None
    units = learn_units(session.spike_files, LearnOptions(method="envelope", filter=view, raw=raw))
    result = on_test_recording(units, session)["TT1.1"]
    assert result.f1 > 0.8
    assert result.median_delay_us == pytest.approx(delay_us, abs=50)


@pytest.mark.parametrize(("wires", "rate_hz"), [(1, 40_000), (2, 16_000), (4, 30_000)])
def test_any_electrode_at_any_rate(tmp_path, wires, rate_hz):
    scene = dataclasses.replace(
        Scene.random(2, electrodes=1, wires=wires, neurons=1), rate_hz=rate_hz
    )
    units = learn_units(save_spikes(Recording(scene, 8_000_000), tmp_path))
    (result,) = scores(units, Recording(scene, 4_000_000, seed=2)).values()
    assert result.f1 > 0.93


def test_units_can_be_made_for_another_rate(session):
    scene = dataclasses.replace(Scene.random(1, electrodes=1, wires=4, neurons=3), rate_hz=40_000)
    units = learn_units(session.spike_files, LearnOptions(rate_hz=40_000))
    assert Score.pooled(scores(units, Recording(scene, 4_000_000, seed=5)).values()).f1 > 0.93


@pytest.mark.parametrize("method", ["early", "envelope"])
def test_the_same_waveform_on_other_channels_never_triggers(session, method):
    """The thesis's Figure 10."""
    scene = Scene.random(1, electrodes=1, wires=4, neurons=3)
    (own,) = scene.electrodes
    elsewhere = tuple(sorted(set(range(32)) - set(own.channels))[:4])
    moved = dataclasses.replace(scene, electrodes=(Electrode("TT1", elsewhere, own.neurons),))
    recording = Recording(moved, 5_000_000, seed=3)
    units = learn_units(
        session.spike_files, LearnOptions(method=method, channels=(own.channels, elsewhere))
    )
    counts = {name: len(times) for name, times in match_times(units, recording).items()}
    assert [counts[f"TT1-ch{own.channels[0]}.{cell}"] for cell in (1, 2, 3)] == [0, 0, 0]
    assert counts[f"TT1-ch{elsewhere[0]}.1"] > 0.7 * len(recording.truth()["TT1.1"])


def test_a_cell_that_was_not_chosen_does_not_trigger(session):
    units = learn_units(session.spike_files, LearnOptions(cells=(2,)))
    assert units.names == ("TT1.2",)
    assert on_test_recording(units, session)["TT1.2"].precision > 0.97


@pytest.mark.parametrize(("inverted", "sign"), [(True, -1), (False, 1)])
def test_stored_values_become_counts_with_each_wires_scale_and_sign(tmp_path, inverted, sign):
    samples = np.zeros((40, 32, 2), np.int16)
    samples[:, 7] = 8094
    samples[30:, 9] = 32767
    scale = [200 / 32767, 500 / 32767]
    path = tmp_path / "ST1.nst"
    facts = {"channels": [9, 2], "rate_hz": 32000, "inverted": inverted, "filters": Filters()}
    write_spikes(path, np.arange(40) * 10**5, 1, samples, microvolts_per_count=scale, **facts)
    with pytest.warns(SpikematchWarning, match="10 of 40 spikes are clipped"):
        (site,) = learn_units([path], LearnOptions(method="envelope")).sites
    band = site.units[0].template
    middle = (band.low_counts + band.high_counts) // 2
    assert (site.channels, site.filter) == ((9, 2), "none")
    assert middle[7].tolist() == [sign * 3162, sign * 7905]
    assert not middle[9].any()


def test_a_wrong_delay_in_the_header_is_put_right(session, tmp_path):
    lying = rewrite(session.spike_files[0], tmp_path / "TT1.ntt", timestamp_lag_us=0)
    results = on_test_recording(learn_units([lying], LearnOptions(raw=session.train)), session)
    assert Score.pooled(results.values()).f1 > 0.95


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channels": (28, 29, 30, 31)}, "are not on channels 28,29,30,31"),
        ({"inverted": False}, "scale and polarity"),
        ({"channels": (0, 1, 2, 40)}, "has only 32 channels"),
    ],
)
def test_a_recording_that_does_not_fit_is_refused(session, tmp_path, changes, message):
    changed = rewrite(session.spike_files[0], tmp_path / "TT1.ntt", **changes)
    with pytest.raises(SpikematchError, match=message):
        learn_units([changed], LearnOptions(raw=session.train))


def test_another_sessions_recording_is_refused(session):
    with pytest.raises(SpikematchError, match="same session"):
        learn_units(session.spike_files, LearnOptions(raw=session.test))


@pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")
@pytest.mark.parametrize("spikes", [1, 2, 5])
def test_even_a_few_spikes_make_a_unit(session, tmp_path, spikes):
    file = read_spikes(session.spike_files[0])
    few = np.flatnonzero(file.cells == 1)[:spikes]
    kept = {name: getattr(file, name)[few] for name in ("timestamps_us", "cells", "samples")}
    units = learn_units([rewrite(file.path, tmp_path / "TT1.ntt", **kept)])
    assert on_test_recording(units, session)["TT1.1"].recall > 0.7
