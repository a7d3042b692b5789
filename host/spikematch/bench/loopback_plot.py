"""Waveforms with the edges that they caused, and the histogram of peak to edge."""

from pathlib import Path
from typing import Any

import numpy as np

from spikematch.bench.loopback import Loopback, Pair
from spikematch.collision.evidence import Trace
from spikematch.units.plot import check_picture_path, new_figure

MAX_SWEEPS, MAX_BINS, BEFORE_US = 12, 120, 600
SIGNAL, TTL = "#1f6fb2", "#cc3340"


def plot_loopback(result: Loopback, path: str | Path, note: str = "") -> None:
    check_picture_path(path)
    units = result.by_unit()
    unit = max(units, key=lambda name: units[name].count)
    own = [pair for pair in result.pairs if pair.unit == unit]
    shown = [pair for pair in own if pair.clock == own[0].clock][:MAX_SWEEPS]
    span_us = max(1000, *(pair.edge_us - pair.peak_us + 500 for pair in shown))
    spikes, tracer = [(unit, pair.peak_us) for pair in shown], result.loop.tracer
    traces = tracer(shown[0].clock, spikes, span_us) if tracer else []

    figure = new_figure(10 if traces else 6, 4)
    grid = figure.add_gridspec(3, 2 if traces else 1)
    if traces:
        above = figure.add_subplot(grid[:2, 0])
        _draw_sweeps(above, figure.add_subplot(grid[2, 0], sharex=above), traces, shown, span_us)
    _draw_histogram(figure.add_subplot(grid[:, -1]), result)
    for axis in figure.axes:
        axis.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"Peak to TTL, on the amplifier's clock{note}", fontweight="bold")
    figure.savefig(path)


def _draw_sweeps(
    above: Any, below: Any, traces: list[Trace], pairs: list[Pair], span_us: int
) -> None:
    for trace in traces:
        shown = (trace.times_us >= -BEFORE_US) & (trace.times_us <= span_us)
        above.plot(trace.times_us[shown], trace.microvolts[shown], color=SIGNAL, lw=0.8, alpha=0.6)
    for pair in pairs:
        times_us = [-BEFORE_US, pair.edge_us - pair.peak_us, span_us]
        below.step(times_us, [0, 1, 1], where="post", color=TTL, lw=1, alpha=0.5)
    for axis in above, below:
        axis.axvline(0, color="black", lw=0.8, ls=":")
    above.set_title(f"{len(traces)} spikes of {pairs[0].unit}".replace("$", r"\$"), fontsize=10)
    above.set(ylabel="µV", xlim=(-BEFORE_US, span_us))
    above.tick_params(labelbottom=False)
    below.set(xlabel="µs from the peak", ylabel="TTL edge", yticks=[])


def _draw_histogram(axis: Any, result: Loopback) -> None:
    delays_us = np.array([pair.edge_us - pair.peak_us for pair in result.pairs])
    # Bins of whole samples, or some would be empty for no reason.
    sample_us = result.resolution_us or 31.25
    width_us = sample_us * (np.ptp(delays_us) // (MAX_BINS * sample_us) + 1)
    bins = np.arange(delays_us.min() - sample_us / 2, delays_us.max() + width_us, width_us)
    axis.hist(delays_us, bins, color=SIGNAL, rwidth=0.9)
    median_us = np.median(delays_us)
    axis.axvline(median_us, color="black", lw=0.8, ls="--")
    axis.set_title(
        f"{len(delays_us)} edges: median {median_us:.0f} µs, most {delays_us.max()}, "
        f"deviation {delays_us.std():.1f}",
        fontsize=10,
    )
    axis.set_xlim(0, 1.1 * bins[-1])
    axis.yaxis.get_major_locator().set_params(integer=True)
    axis.set(xlabel=f"µs from the peak to the edge, in bins of {width_us:g}", ylabel="edges")
