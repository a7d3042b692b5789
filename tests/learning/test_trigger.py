"""The operating point, the quality figures, and spikes that overlap or vary in size."""

import json

import numpy as np
import pytest

from learning.accuracy import scores
from spikematch import SpikematchWarning
from spikematch.learning import LearnOptions, learn_units
from spikematch.learning.cross_validation import play, raw_counts
from spikematch.learning.noise import draw_noise
from spikematch.neuralynx import read_spikes, write_spikes
from spikematch.rig import Recording, Scene, save_spikes

NOISY = Scene.random(1, neurons=4, noise_uv=30)


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noisy")
    return save_spikes(Recording(NOISY, 20_000_000), folder, folder / "raw.nrd"), folder / "raw.nrd"


@pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")
def test_precision_is_bought_with_recall(noisy):
    files, raw = noisy
    later = Recording(NOISY, 20_000_000, seed=2)
    plain = scores(learn_units(files, LearnOptions(raw=raw)), later)
    careful = scores(learn_units(files, LearnOptions(raw=raw, precision=0.97)), later)
    assert min(result.precision for result in plain.values()) < 0.94
    assert len(careful) >= 3
    assert min(result.precision for result in careful.values()) >= 0.95


def test_two_neurons_under_one_label_are_not_fit(session, tmp_path):
    file = read_spikes(session.spike_files[0])
    times_us = file.timestamps_us.copy()
    own = np.flatnonzero(file.cells == 1)
    times_us[own[1::10]] = times_us[own[:-1:10]] + 1000
    facts = ("channels", "rate_hz", "microvolts_per_count", "filters")
    write_spikes(
        tmp_path / "TT1.ntt",
        times_us,
        file.cells,
        file.samples,
        **{f: getattr(file, f) for f in facts},
    )
    with pytest.warns(SpikematchWarning, match="TT1.1 is not fit .* too short for one neuron"):
        first, second, _ = (unit.quality for unit in learn_units([tmp_path / "TT1.ntt"]).units)
    assert first.violations == pytest.approx(0.1, abs=0.02)
    assert (second.violations, second.doubts) == (0, [])
    assert first.snr > second.snr > 5
    assert second.isolation > 8


@pytest.fixture(scope="module")
def site(session):
    return learn_units(session.spike_files, LearnOptions(raw=session.train)).sites[0]


def matched(site, spikes):
    """The share of 100 trials that give exactly these matches. A spike is (unit, offset, size)."""
    stream = draw_noise(site.whitener, 40_400, np.random.default_rng(0))
    starts = np.arange(200, 40_000, 400)
    for unit, offset, size in spikes:
        stream[starts[:, None] + offset + np.arange(56)] += (
            size * site.units[unit].template.waveform_uv
        )
    found = play(site, np.rint(raw_counts(stream, 32000)), 32000)
    return [tuple(found["unit"][(found["sample"] - 200) // 400 == trial]) for trial in range(100)]


@pytest.mark.parametrize(
    ("first", "second", "offset"), [(0, 1, 24), (1, 0, 12), (2, 1, 8), (1, 2, 8)]
)
def test_a_spike_on_the_tail_of_another_is_matched(site, first, second, offset):
    assert matched(site, [(first, 0, 1), (second, offset, 1)]).count((first, second)) >= 90


@pytest.mark.parametrize("offset", [0, 2, 4, 8])
def test_two_spikes_at_once_do_not_pass_for_a_third(site, offset):
    assert not any(0 in found for found in matched(site, [(1, 0, 1), (2, offset, 1)]))


@pytest.mark.parametrize(("size", "expected"), [(0.8, (0,)), (1.25, (0,)), (4, ())])
def test_size_may_vary_within_reason(site, size, expected):
    assert matched(site, [(0, 0, size)]).count(expected) >= 97


def test_a_clear_spike_is_matched_sooner_than_a_doubtful_one(noisy):
    files, raw = noisy
    first, *_, last = learn_units(files, LearnOptions(raw=raw)).units
    assert first.quality.delay_us + 60 <= last.quality.delay_us


def test_evaluate_shows_what_waiting_buys(cli, noisy, tmp_path):
    units = json.loads(cli("evaluate", *noisy[0], "--plot", "curves.svg", "--json").stdout)["units"]
    assert "TT1.4" in (tmp_path / "curves.svg").read_text()
    soonest, *_, latest = units["TT1.4"]["lookahead"]
    assert soonest["delay_us"] < 50 < 650 < latest["delay_us"]
    assert soonest["recall"] + 0.1 < latest["recall"]
    envelope = units["TT1.3"]["threshold"]
    assert [point["setting"] for point in envelope] == list(range(58, 65))
    assert envelope[0]["specificity"] < envelope[-1]["specificity"]
