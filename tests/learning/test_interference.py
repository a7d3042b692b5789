"""Interference is marked not fit, and neurons that resemble it are not."""

from collections import Counter

import numpy as np
import pytest

from spikematch.learning import LearnOptions, learn_units
from spikematch.learning.examples import CUT, Examples, spike_rates, thin
from spikematch.learning.interference import mains_locking, presence
from spikematch.learning.noise import fit_whitener
from spikematch.learning.site_fit import SiteFit
from spikematch.units import UnitSet, load_units, save_units
from spikematch.units.plot import plot_units
from spikematch.units.unit import MAX_MAINS_LOCKING, MIN_PRESENCE

pytestmark = pytest.mark.filterwarnings("ignore::spikematch.SpikematchWarning")
MS = CUT / 32
SPIKE = -np.exp(-((MS / 0.12) ** 2)) + 0.3 * np.exp(-(((MS - 0.4) / 0.25) ** 2))


def steady(rng, hz, seconds):
    return np.cumsum(0.002 + rng.exponential(1 / hz - 0.002, round(hz * seconds)))


def hum(rng, hz, share, seconds=60):
    cycles = np.flatnonzero(rng.random(round(hz * seconds)) < share)
    return 1 + cycles / hz + rng.normal(0, 1e-4, len(cycles))


def labelled(times_s, waveform=SPIKE, gains=(1, 0.6, 0.4, 0.2), spike_file=False):
    """One cell that the lab sorted."""
    cells = np.ones(len(times_s), int)
    kept = thin(cells)
    noise = np.random.default_rng(0).normal(0, 8, (len(kept), len(CUT), 4))
    return Examples(
        "TT1",
        (0, 1, 2, 3),
        32000,
        fit_whitener(64 * np.eye(64)),
        (150 * np.outer(waveform, gains) + noise).astype(np.float32),
        cells[kept],
        spike_rates(cells[kept], cells, np.ptp(times_s)),
        Counter(cells.tolist()),
        0 * noise if spike_file else None,
        timestamps_us=np.rint(times_s[kept] * 1e6).astype(int),
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("hz", [49.9, 50, 60, 60.07, 100, 120])
def test_mains_locking_is_found(seed, hz):
    rng = np.random.default_rng(seed)
    mixed = np.sort(np.r_[hum(rng, hz, 0.2), steady(rng, 10, 60)])
    for times_s in hum(rng, hz, 1), hum(rng, hz, 0.03), mixed:
        share, found_hz = mains_locking(times_s)
        assert share > MAX_MAINS_LOCKING
        assert found_hz == (50 if round(hz) % 50 == 0 else 60)


@pytest.mark.parametrize("seed", range(20))
def test_neurons_are_not_locked_to_the_mains(seed):
    rng = np.random.default_rng(seed)
    trains = [steady(rng, hz, seconds) for hz in (1, 10, 80) for seconds in (3, 30, 300)]
    trains += [np.cumsum(rng.normal(1, 0.07, 2000)) / hz for hz in (50, 60)]
    trains += [np.sort(np.r_[hum(rng, hz, 0.9), steady(rng, 3, 60)]) for hz in (2, 10, 20, 25, 40)]
    assert max(mains_locking(times_s)[0] for times_s in trains) <= MAX_MAINS_LOCKING


def test_presence_allows_for_low_rates_pauses_and_thinning():
    rng = np.random.default_rng(0)

    def present(times_s, spike_file):
        examples = labelled(times_s, spike_file=spike_file)
        return presence(examples, examples.cells == 1, len(times_s))

    for spike_file in False, True:
        assert present(steady(rng, 0.02, 1500), spike_file) > 0.8
        assert present(steady(rng, 60, 3600), spike_file) > 0.8
        episodes = np.concatenate([start + steady(rng, 40, 8) for start in (0, 700, 1500)])
        assert present(episodes, spike_file) < MIN_PRESENCE
    assert present(np.r_[steady(rng, 5, 200), 9000 + steady(rng, 5, 200)], True) > 0.8


@pytest.mark.parametrize(
    ("changes", "doubt"),
    [
        ({}, None),
        ({"waveform": -SPIKE}, None),
        ({"times_s": hum(np.random.default_rng(0), 60, 0.2, 20)}, "60 Hz mains"),
        ({"waveform": 1.0 * (CUT == 0)}, "too brief"),
        ({"waveform": np.exp(-((MS / 1.1) ** 2))}, "too wide"),
        ({"waveform": np.cos(MS * 4 * np.pi) * np.exp(-(MS**2))}, "rings"),
        ({"gains": (1, 1, 1, 1)}, "same on all wires"),
    ],
)
def test_a_cell_of_the_lab_is_checked_too(tmp_path, changes, doubt):
    examples = labelled(**{"times_s": steady(np.random.default_rng(0), 10, 20)} | changes)
    site = SiteFit(examples, LearnOptions()).site()
    save_units(UnitSet(32000, (site,)), tmp_path / "units.yaml")
    quality = load_units(tmp_path / "units.yaml").units[0].quality
    assert quality == site.units[0].quality
    assert doubt in " ".join(quality.doubts) if doubt else not quality.doubts
    assert sum(quality.time_counts) == sum(quality.interval_counts) + 1 == len(examples.cells)


def test_a_real_file_of_mains_interference_gives_no_fit_unit(recordings, tmp_path):
    units = learn_units([next(recordings.glob("*/STet4b.nse"))])
    for unit in units.units:
        assert any("of the recording" in doubt for doubt in unit.quality.doubts)
        if unit.quality.spikes > 100:
            assert "it is locked to the 50 Hz mains" in unit.quality.doubts
    plot_units(units, tmp_path / "units.svg")
    for words in "interval, ms", "time, s", "not fit":
        assert words in (tmp_path / "units.svg").read_text()
