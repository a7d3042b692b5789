"""One figure for a unit and a site: sweeps by kind of trial, a raster, and response by delay."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spikematch.collision.criteria import Criteria
from spikematch.collision.evidence import Evidence, Times, Trace, lags_between
from spikematch.collision.finding import Test
from spikematch.collision.trials import COLLISION, CONTROL, KINDS, LATE, REFRACTORY, SPOILT
from spikematch.collision.verdict import Verdict
from spikematch.units.plot import new_figure

COLOURS = "#1f6fb2", "#1a9468", "#d99100", "#cc3340", "#8a5cb8", "#8c8c8c", "#c4c4c4"
MOST_SWEEPS, MOST_ROWS = 8, 60
STIMULUS = {"color": "black", "linewidth": 0.8, "linestyle": ":"}


def swept_trials(evidence: Evidence, verdict: Verdict) -> dict[str, Times]:
    """The times that each panel of sweeps shows."""
    if (test := verdict.finding.test) is None:
        return {"control": evidence.singles(verdict.site)[:MOST_SWEEPS]}
    trials, panels = test.trials, {}
    order = np.argsort(trials.delays_us, kind="stable")
    for kind in CONTROL, COLLISION, LATE:
        chosen = order[trials.kinds[order] == kind] if kind == LATE else trials.kinds == kind
        panels[KINDS[kind]] = trials.stimuli_us[chosen][:MOST_SWEEPS]
    return panels | {"sham": evidence.shams.get(verdict.unit, trials.stimuli_us[:0])[:MOST_SWEEPS]}


def draw_unit(
    evidence: Evidence,
    verdict: Verdict,
    criteria: Criteria,
    traces: Mapping[tuple[str, int], Trace],
) -> Any:
    test, panels = verdict.finding.test, swept_trials(evidence, verdict)
    if test:
        latency_us = max(test.response.peaks_us)
        span_us = -round(latency_us + 7000), test.response.window_us(wide=True)[1] + 3000
    else:
        span_us = -10_000, min(criteria.longest_latency_us, 40_000)
    figure = new_figure(10, 5.4 if test else 2.7)
    if test:
        grid = figure.add_gridspec(2, 4)
        sweeps = [figure.add_subplot(grid[0, column]) for column in range(4)]
        raster = figure.add_subplot(grid[1, :2])
        _draw_delays(figure.add_subplot(grid[1, 2:]), verdict, test)
    else:
        *sweeps, raster = figure.subplots(1, 2)
    _draw_sweeps(sweeps, panels, evidence, verdict, traces, span_us)
    _draw_raster(raster, evidence, verdict, span_us)
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    title = f"{verdict.unit} from {verdict.site}: {verdict.verdict}"
    figure.suptitle(title[:120].replace("$", r"\$"), fontweight="bold")
    return figure


def _draw_sweeps(
    axes: list[Any],
    panels: Mapping[str, Times],
    evidence: Evidence,
    verdict: Verdict,
    traces: Mapping[tuple[str, int], Trace],
    span_us: tuple[int, int],
) -> None:
    """Where no signal was kept, a tick stands for each spike."""
    spikes_us, test = evidence.all_spikes(verdict.unit), verdict.finding.test
    heights_uv = [40.0]
    for axis, (kind, times_us) in zip(axes, panels.items(), strict=True):
        colour = COLOURS[KINDS.index(kind) if kind in KINDS else SPOILT]
        for row, time_us in enumerate(times_us.tolist()):
            if trace := traces.get((verdict.unit, time_us)):
                shown = (trace.times_us >= span_us[0]) & (trace.times_us <= span_us[1])
                ms, microvolts = trace.times_us[shown] / 1e3, trace.microvolts[shown]
                axis.plot(ms, microvolts, color=colour, linewidth=0.6, alpha=0.7)
                heights_uv.append(np.abs(microvolts[(ms < -0.2) | (ms > 1.2)]).max(initial=0))
            elif not traces:
                lags_us = (
                    spikes_us[
                        (spikes_us > time_us + span_us[0]) & (spikes_us < time_us + span_us[1])
                    ]
                    - time_us
                )
                axis.vlines(lags_us / 1e3, row + 0.6, row + 1.4, color=colour)
        counted = f": {test.trials.of(KINDS.index(kind))} respond" if test and kind in KINDS else ""
        axis.set_title(kind + counted, fontsize=10)
        if kind == "sham" and not len(times_us):
            axis.text(0.5, 0.5, "none kept", ha="center", color="0.5", transform=axis.transAxes)
        _mark_stimulus(axis, span_us, test if kind != "sham" else None)
        axis.set_xlabel("ms from the spike" if kind == "sham" else "ms from the stimulus")
    limit_uv = 1.3 * float(np.percentile(heights_uv, 85))
    for axis in axes:
        axis.set_ylim((-limit_uv, 0.7 * limit_uv) if traces else (0.3, MOST_SWEEPS + 0.7))
    axes[0].set_ylabel("µV" if traces else "trial")


def _mark_stimulus(axis: Any, span_us: tuple[int, int], test: Test | None) -> None:
    axis.axvline(0, **STIMULUS)
    if test:
        start_us, end_us = test.response.window_us(wide=False)
        axis.axvspan(start_us / 1e3, end_us / 1e3, color="#ffe9a8", zorder=0, linewidth=0)
    axis.set_xlim(span_us[0] / 1e3, span_us[1] / 1e3)


def _draw_raster(axis: Any, evidence: Evidence, verdict: Verdict, span_us: tuple[int, int]) -> None:
    test, times_us = verdict.finding.test, evidence.singles(verdict.site)
    kinds = np.zeros(len(times_us), int)
    if test:
        kinds = test.trials.kinds
        order = np.lexsort((-test.trials.delays_us, kinds))
        shown = np.concatenate([order[kinds[order] == k][-MOST_ROWS:] for k in range(len(KINDS))])
    else:
        shown = np.arange(len(times_us))[: 2 * MOST_ROWS]
    spikes_us = evidence.all_spikes(verdict.unit)
    rows, lags_us = lags_between(spikes_us, *(times_us[shown] + edge_us for edge_us in span_us))
    for kind in np.unique(kinds[shown]):
        own, places = kinds[shown][rows] == kind, np.flatnonzero(kinds[shown] == kind)
        style = {"color": COLOURS[kind], "linewidth": 1.2, "label": KINDS[kind]}
        axis.vlines((lags_us[own] + span_us[0]) / 1e3, rows[own] + 0.5, rows[own] + 1.5, **style)
        axis.axhspan(
            places[0] + 0.5, places[-1] + 1.5, color=COLOURS[kind], alpha=0.07, linewidth=0
        )
    _mark_stimulus(axis, span_us, test)
    axis.set(ylim=(len(shown) + 0.6, 0.4), xlabel="ms from the stimulus", ylabel="trial")
    if test:
        axis.legend(
            fontsize=7,
            frameon=False,
            ncol=7,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            columnspacing=0.8,
            handlelength=1,
        )


def _draw_delays(axis: Any, verdict: Verdict, test: Test) -> None:
    trials, latency_ms = test.trials, test.response.latency_us / 1e3
    end_ms = 2 * latency_ms + 10
    scatter = np.random.default_rng(0).uniform(-0.07, 0.07, len(trials.kinds))
    for kind in range(LATE, REFRACTORY + 1):
        own = np.flatnonzero((trials.kinds == kind) & (trials.delays_us < end_ms * 1e3))[:300]
        heights = trials.responded[own] + scatter[own]
        axis.plot(trials.delays_us[own] / 1e3, heights, "o", color=COLOURS[kind], ms=4, alpha=0.8)
    axis.axvline(latency_ms, label="latency", **STIMULUS)
    if (unproven_ms := test.pause_us / 1e3 - latency_ms) > 0:
        axis.axvspan(0, unproven_ms, color=COLOURS[REFRACTORY], alpha=0.12, label="its own pause")
    if verdict.boundary_us:
        axis.axvline(verdict.boundary_us / 1e3, color=COLOURS[COLLISION], lw=1, label="boundary")
    axis.set(xlim=(0, end_ms), ylim=(-0.25, 1.25), xlabel="ms from the last spike to the stimulus")
    axis.set_yticks([0, 1], ["miss", "response"])
    axis.legend(fontsize=8, frameon=False, loc="center right")
