"""What the report and the page show of hand-made evidence."""

import json
from dataclasses import replace

import numpy as np
import pytest

from spikematch.collision import Criteria, Evidence, judge, report, write_report
from spikematch.collision.averages import difference, shapes
from spikematch.collision.blindness import blind_spans_us
from spikematch.collision.evidence import Sight, Spans, Trace, Waveforms
from spikematch.collision.figures import draw_unit
from spikematch.collision.progress import MAX_POINTS, describe_trials

LAGS_US = np.round(np.arange(-960, 3200) * 31.25).astype(int)
LATENCIES_US = np.arange(500, 30_000, 250)
SIGHT = Sight(LATENCIES_US, (LATENCIES_US > 1000) * 0.97, (LATENCIES_US == 6000) * 0.1)


def spike_uv(lags_us):
    return -150 * np.exp(-((lags_us / 120) ** 2)) + 40 * np.exp(-(((lags_us - 350) / 200) ** 2))


def experiment(latency_us=4000, collides=True, raw=True):
    """Unit A responds, under a tail and a field potential. B does not."""
    rng = np.random.default_rng(0)
    stimuli_us = 10**9 + 10**6 * np.arange(60)
    delays_us = np.tile([240_000, 900, latency_us + 5000], 20)
    evoked_us = (stimuli_us + rng.normal(latency_us, 30, 60).astype(int))[
        (delays_us > 900) | (not collides)
    ]
    between_us = stimuli_us[:, None] + 150_000 + np.cumsum(rng.exponential(1e4, (60, 25)) + 2e3, 1)
    own_us = np.append(stimuli_us - delays_us, between_us.astype(int))
    spikes = {
        "A": np.sort(np.append(own_us, evoked_us)),
        "B": np.sort(between_us.astype(int).ravel()),
    }

    def trace(unit, at_us):
        noise = np.random.default_rng(at_us)
        near_us = spikes[unit][np.abs(spikes[unit] - at_us) < 100_000] - at_us
        clean = spike_uv(LAGS_US[:, None] - near_us).sum(axis=1) + noise.normal(0, 8, len(LAGS_US))
        tail = 5000 * np.exp(-LAGS_US.clip(0) / 800) - 300 * np.exp(-((LAGS_US / 1500 - 3) ** 2))
        recorded = clean + (LAGS_US >= 0) * tail * noise.normal(1, 0.05)
        clean[(LAGS_US >= 0) & (LAGS_US < 700)] = np.nan
        return Trace(LAGS_US, clean, recorded if raw else None)

    sizes = np.where(np.isin(spikes["A"], evoked_us), 1.2, 1)[:, None, None]
    cuts = sizes * spike_uv(np.arange(-12, 28) * 31.25)[:, None] * (1, 0.5, 0.2, 0.7)
    cuts += rng.normal(0, 8, cuts.shape) + rng.normal(0, 3000, (len(cuts), 1, 4))
    return Evidence(
        spikes,
        {"V4": stimuli_us},
        waveforms={"A": Waveforms(spikes["A"], cuts)},
        tracer=lambda wanted: {(u, at): trace(u, at) for u in wanted for at in wanted[u]},
        sights={("A", "V4"): SIGHT, ("B", "V4"): SIGHT},
    )


def all_traces(evidence):
    if not evidence.tracer:
        return {}
    return evidence.tracer(dict.fromkeys(evidence.spikes, evidence.all_stimuli.tolist()))


def difference_in(evidence):
    traces = {at: trace for (unit, at), trace in all_traces(evidence).items() if unit == "A"}
    return difference(judge(evidence)[0].finding.test, traces, evidence.spikes["A"])


def test_the_difference_of_the_means_is_the_spike_that_collided():
    found = difference_in(experiment())
    assert (found.free, found.collisions) == (30, 20)
    assert found.microvolts == pytest.approx(spike_uv(found.times_us - 4000), abs=22)
    assert found.spontaneous_uv == pytest.approx(spike_uv(found.times_us - 4000), abs=15)


def test_the_difference_is_flat_if_the_response_survives():
    assert np.abs(difference_in(experiment(collides=False)).microvolts).max() < 25


def test_the_difference_needs_the_signal_as_recorded():
    assert difference_in(experiment(raw=False)) is None


def test_evoked_and_spontaneous_shapes_keep_their_sizes():
    evidence = experiment()
    evoked, spontaneous = shapes(evidence, "A", judge(evidence)[0].finding.test)
    assert evoked.averaged == 40
    assert spontaneous.values.min(axis=0) == pytest.approx([-1, -0.5, -0.2, -0.7], abs=0.02)
    assert evoked.values.min() == pytest.approx(-1.2, abs=0.04)


def test_the_blind_time_is_measured_or_else_what_was_hidden():
    evidence = experiment()
    assert blind_spans_us(evidence, "A", "V4", 9000) == [[0, 1200]]
    stimuli_us = evidence.all_stimuli[:, None]
    unmeasured = replace(
        evidence,
        sights={},
        blanks=Spans(stimuli_us + np.array([0, 3000])),
        hidden={"A": Spans(stimuli_us + np.array([0, 700]))},
    )
    assert blind_spans_us(unmeasured, "A", "V4", 9000) == [[0, 700]]
    assert blind_spans_us(unmeasured, "B", "V4", 9000) == [[0, 3000]]
    assert blind_spans_us(replace(evidence, sights={}), "A", "V4", 9000) == []


@pytest.mark.parametrize(
    ("raw", "absent", "extra_panels"),
    [
        (True, {}, (4, 2)),
        (False, {}, (2, 1)),
        (True, {"tracer": None}, (2, 1)),
        (True, {"tracer": None, "sights": {}, "waveforms": {}}, (0, 0)),
    ],
)
def test_only_what_was_kept_is_drawn(raw, absent, extra_panels):
    evidence = replace(experiment(raw=raw), **absent)
    for verdict, panels, extra in zip(judge(evidence), (5, 2), extra_panels, strict=True):
        figure = draw_unit(evidence, verdict, Criteria(), all_traces(evidence))
        assert len(figure.axes) == panels + extra
        json.dumps(describe_trials(evidence, verdict, 0), allow_nan=False)


def test_void_sweeps_are_shown_when_there_are_no_others():
    evidence = experiment()
    evidence = replace(evidence, blanks=Spans(evidence.all_stimuli[:, None] - [6000, 2000]))
    verdict = judge(evidence)[0]
    figure = draw_unit(evidence, verdict, Criteria(), all_traces(evidence))
    (panel,) = (axis for axis in figure.axes if axis.get_title().startswith("void"))
    assert sum(len(line.get_xdata()) > 500 for line in panel.lines) == 8
    assert len(describe_trials(evidence, verdict, 0)["sweeps"]["void"]) == 10


def test_a_report_is_the_same_in_batches(tmp_path, monkeypatch):
    evidence, asked = experiment(), []
    counting = replace(evidence, tracer=lambda own: asked.append(set(own)) or evidence.tracer(own))
    monkeypatch.setattr(report, "MAX_TRACES", 1)
    write_report(counting, judge(evidence), Criteria(), tmp_path / "r.html")
    assert asked == [{"A"}, {"B"}]
    for picture in "A-V4.svg", "B-V4.svg":
        assert "as recorded" in (tmp_path / "r-figures" / picture).read_text("utf-8")


def test_the_page_gets_few_points_and_still_each_peak():
    evidence = experiment(latency_us=60_000)
    trials = describe_trials(evidence, judge(evidence)[0], 0)
    assert len(trials["sweeps"]["control"]) == 10
    for sweep in trials["sweeps"]["control"]:
        microvolts = np.array(sweep["uv"], float)
        assert len(microvolts) <= MAX_POINTS
        assert np.nanmin(microvolts) < -125
        times_ms = np.linspace(*sweep["span_ms"], len(microvolts))
        assert times_ms[np.nanargmin(microvolts)] == pytest.approx(60, abs=0.4)


def test_the_page_gets_the_traces_that_are_ready_on_the_amplifiers_clock():
    evidence = experiment()
    first_us = evidence.all_stimuli[-3]
    ready = replace(evidence, tracer=lambda _: evidence.tracer({"A": [first_us]}))
    trials = describe_trials(ready, judge(evidence)[0], 1000)
    assert trials["stimuli_us"]["control"][-1] == first_us - 1000
    assert [len(own) for own in trials["sweeps"].values()] == [1, 0, 0]
    assert trials["difference"] is None
    assert trials["spikes_us"]["collision"] == [-900] * 10
