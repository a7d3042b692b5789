"""A line stays with its neuron through uploads. The pulses are counted at the stimulator."""

from dataclasses import replace

import numpy as np
import pytest

from live_run import LiveRun, rows
from scenes import simultaneous_spikes
from spikematch import SpikematchError, SpikematchWarning, control
from spikematch.control import upload
from spikematch.neuralynx import build_packets, packet_counts

pytestmark = pytest.mark.live

UNITS, PACKETS = simultaneous_spikes(2, 4, 2, 32)


def changing(units, change):
    sites = (replace(site, units=tuple(map(change, site.units))) for site in units.sites)
    return replace(units, sites=tuple(sites))


def renaming(names):
    return changing(UNITS, lambda unit: replace(unit, name=names.get(unit.name, unit.name)))


def refitted(unit):
    noise_uv = np.random.default_rng(0).normal(0, 1, unit.template.waveform_uv.shape)
    waveform_uv = 0.96 * unit.template.waveform_uv + noise_uv
    return replace(unit, template=replace(unit.template, waveform_uv=waveform_uv))


EXCHANGED = renaming({"S0.0": "S0.1", "S0.1": "S0.0"})


def pulses(run):
    """Of one more spike on each electrode."""
    ticks = run.sent + np.arange(len(PACKETS))
    run.send(build_packets(10**6 + ticks * 10**6 // 32_000, packet_counts(PACKETS)))
    return len(run.edges())


@pytest.fixture
def start(tmp_path):
    def started(*options, units=UNITS):
        if units:
            control.activate(units)
        return LiveRun(tmp_path / "run", "--arm", "--min-interval=0", *options)

    return started


def test_a_refit_stays_armed_and_another_neuron_disarms_before_the_swap(start):
    with start("--unit=S0.0", "--unit=S0.1") as run:
        assert pulses(run) == 1
        control.activate(changing(UNITS, refitted))
        control.activate(renaming({"S1.0": "S1.1", "S1.1": "S1.0"}))
        assert pulses(run) == 1
        with pytest.warns(SpikematchWarning, match=r"now disarmed.* behind S0\.1, S0\.0,"):
            control.activate(EXCHANGED)
        assert pulses(run) == 0
        control.arm()
        assert pulses(run) == 1
        run.end()
    kinds = [row["kind"] for row in rows(run.folder / "events.csv")]
    last = kinds.index("identity")
    assert kinds[last - 2 : last] == ["disarmed", "plan"]
    assert "different waveform" in run.errors


@pytest.mark.parametrize(
    ("options", "lines"), [(["--line=S0.1=2"], None), ([], {"S0.0": [0], "S0.1": [1]})]
)
def test_a_line_from_any_source_disarms(start, options, lines):
    with start(*options) as run:
        assert pulses(run)
        with pytest.warns(SpikematchWarning) as said:
            control.activate(EXCHANGED, lines=lines)
        assert "now disarmed" in str(said[0].message)
        assert pulses(run) == 0


def test_where_every_unit_triggers_an_exchange_is_only_told(start):
    with start() as run:
        before = pulses(run)
        with pytest.warns(SpikematchWarning, match="different waveform.*drives line 0"):
            control.activate(EXCHANGED)
        assert pulses(run) == before > 0


def test_a_refused_upload_stays_armed_and_one_that_was_not_compared_does_not(start, monkeypatch):
    with start("--unit=S0.1", "--unit=S1.1") as run:
        with pytest.raises(SpikematchError, match="keeps its old units: --unit"):
            control.activate(replace(EXCHANGED, sites=EXCHANGED.sites[:1]))
        assert pulses(run)
        stale = {"with": [str(run.folder), 0], "changed": []}
        monkeypatch.setattr(upload, "_compare_with_run", lambda *_: stale)
        with pytest.warns(SpikematchWarning, match="now disarmed"):
            control.activate(EXCHANGED)
        assert pulses(run) == 0
