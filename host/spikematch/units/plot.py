"""Draw each unit's waveform with its band, its intervals and its time course."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.errors import SpikematchError, import_extra
from spikematch.neuralynx import RAW_MICROVOLTS
from spikematch.units.filters import noise_deviation_uv
from spikematch.units.fitness import unit_doubts
from spikematch.units.unit import (
    BAND_SAMPLES,
    INTERVAL_EDGES_MS,
    SHAPE_PEAK,
    SHAPE_SAMPLES,
    AnySite,
    EarlySite,
    Floats,
    Quality,
    Unit,
    UnitSet,
)

MAX_DRAWN = 96
PICTURE_FORMATS = (".png", ".svg", ".pdf")


def check_picture_path(path: str | Path) -> None:
    """Fail before the work, rather than after it."""
    import_extra("matplotlib", "plot")
    if Path(path).suffix.lower() not in PICTURE_FORMATS:
        raise SpikematchError(f"cannot draw to {path}; end its name with .png, .svg or .pdf")


def new_figure(width: float, height: float) -> Any:
    return import_extra("matplotlib.figure", "plot").Figure(
        figsize=(width, height), dpi=110, constrained_layout=True
    )


def plot_units(units: UnitSet, path: str | Path) -> None:
    """A panel for each unit, with its wires side by side. At most MAX_DRAWN are drawn."""
    check_picture_path(path)
    drawn = [(site, unit) for site in units.sites for unit in site.units][:MAX_DRAWN]
    wires = max(len(site.channels) for site, _ in drawn)
    columns = min(len(drawn), 2)
    rows = -(-len(drawn) // columns)
    figure = new_figure(columns * (5.6 + 1.0 * wires), 2.1 * rows + 0.5)
    panels = np.ravel(figure.subfigures(rows, columns))
    for index, (site, unit) in enumerate(drawn):
        _draw(panels[index], site, unit, units.rate_hz, f"C{index % 10}")
    if len(drawn) < len(units.names):
        figure.suptitle(f"The first {len(drawn)} of {len(units.names)} units")
    figure.savefig(path)


def band_uv(site: AnySite, unit: Unit[Any]) -> tuple[Floats, Floats, Floats]:
    """Samples from the peak, and the lower and upper edges."""
    if isinstance(site, EarlySite):
        mean = unit.template.waveform_uv
        reach = 2 * np.hypot(
            noise_deviation_uv(site.whitener), unit.template.amplitude_spread * mean
        )
        shown = slice(SHAPE_PEAK - 12, SHAPE_SAMPLES)
        samples = np.arange(SHAPE_SAMPLES, dtype=float) - SHAPE_PEAK
        return samples[shown], (mean - reach)[shown], (mean + reach)[shown]
    low, high = unit.template.low_counts, unit.template.high_counts
    samples = np.arange(BAND_SAMPLES, dtype=float) - site.peak_sample
    return samples, low * RAW_MICROVOLTS, high * RAW_MICROVOLTS


def _draw(panel: Any, site: AnySite, unit: Unit[Any], rate_hz: float, colour: str) -> None:
    samples, low, high = band_uv(site, unit)
    ms = samples / rate_hz * 1e3
    wires, quality = len(site.channels), unit.quality
    grid = panel.add_gridspec(1, wires + 2, width_ratios=[0.6 + 1 / wires] * wires + [1.5, 1.5])
    axes = [panel.add_subplot(grid[0])]
    axes += [panel.add_subplot(grid[wire], sharey=axes[0]) for wire in range(1, wires)]
    if quality and quality.interval_counts and quality.time_counts and quality.duration_s:
        _draw_timing(panel.add_subplot(grid[-2]), panel.add_subplot(grid[-1]), quality, colour)
    for wire, (axis, channel) in enumerate(zip(axes, site.channels, strict=True)):
        axis.fill_between(ms, low[:, wire], high[:, wire], color=colour, alpha=0.25, linewidth=0)
        axis.plot(ms, (low + high)[:, wire] / 2, color=colour)
        if unit.quality and unit.quality.delay_us is not None and isinstance(site, EarlySite):
            axis.axvline(unit.quality.delay_us / 1e3, color="0.3", linestyle=":", linewidth=1)
        axis.set_xlabel(f"ms, channel {channel}", fontsize=8)
        axis.tick_params(labelleft=not wire)
    for axis in panel.axes:
        axis.tick_params(labelsize=8)
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("µV", fontsize=8)
    band = "±2 SD; dotted: decision" if isinstance(site, EarlySite) else "the envelope"
    title = f"{unit.name}   (band: {band})"
    if doubts := unit_doubts(site, unit):
        title += "\n" + textwrap.fill(f"not fit: {'; '.join(doubts)}", 90)
    panel.suptitle(title, fontsize=9, color="firebrick" if doubts else "black")


def _draw_timing(intervals: Any, course: Any, quality: Quality, colour: str) -> None:
    intervals.stairs(quality.interval_counts, INTERVAL_EDGES_MS, fill=True, color=colour)
    intervals.set_xscale("log")
    intervals.set_xticks([1, 10, 100, 1000], ["1", "10", "100", "1000"])
    intervals.minorticks_off()
    intervals.set_xlabel("interval, ms", fontsize=8)
    intervals.set_ylabel("spikes", fontsize=8)
    edges_s = np.linspace(0, quality.duration_s or 0, len(quality.time_counts or ()) + 1)
    course.stairs(quality.time_counts, edges_s, fill=True, color=colour)
    course.set_xlabel("time, s", fontsize=8)
