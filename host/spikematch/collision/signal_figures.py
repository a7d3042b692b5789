"""The report's panels that come from the signal itself, and not from spike times."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from spikematch.collision.averages import Difference, Shapes
from spikematch.collision.evidence import Sight, Trace
from spikematch.units.unit import Floats

EVOKED, FALSE, SPONTANEOUS = "#1f6fb2", "#cc3340", "#222222"
SWEEP = {"linewidth": 0.6, "alpha": 0.7}
LEGEND = {"fontsize": 7, "frameon": False, "handlelength": 1.5}
WIRE_GAP = 3


def draw_cleaned(
    axis: Any, traces: Sequence[Trace], colour: str, span_us: tuple[int, int]
) -> list[float]:
    """Returns each sweep's height, away from the pulse."""
    heights_uv = []
    for trace in traces:
        ms, microvolts = _within(trace, trace.microvolts, span_us)
        axis.plot(ms, microvolts, color=colour, **SWEEP)
        clear_uv = np.nan_to_num(microvolts[(ms < -0.2) | (ms > 1.2)])
        heights_uv.append(float(np.abs(clear_uv).max(initial=0)))
    return heights_uv


def draw_recorded(
    axis: Any, traces_by_colour: Mapping[str, Sequence[Trace]], span_us: tuple[int, int]
) -> None:
    for colour, traces in traces_by_colour.items():
        for trace in traces:
            if trace.raw_uv is not None:
                axis.plot(*_within(trace, trace.raw_uv / 1000, span_us), color=colour, **SWEEP)
    axis.set(title="as recorded", xlabel="ms from the stimulus", ylabel="mV")


def draw_difference(axis: Any, found: Difference) -> None:
    ms, reach_uv = found.times_us / 1e3, 2 * found.errors_uv
    bounds_uv = found.microvolts - reach_uv, found.microvolts + reach_uv
    axis.axhline(0, color="0.8", linewidth=0.8)
    axis.fill_between(ms, *bounds_uv, color=EVOKED, alpha=0.2, linewidth=0)
    axis.plot(ms, found.microvolts, color=EVOKED, label="difference")
    if found.spontaneous_uv is not None:
        axis.plot(ms, found.spontaneous_uv, "--", color=SPONTANEOUS, lw=1, label="spontaneous")
    title = f"as recorded: {found.free} control or late − {found.collisions} collision"
    axis.set(title=title, xlabel="ms from the stimulus", ylabel="µV", xlim=(ms[0], ms[-1]))
    axis.legend(loc="lower right", **LEGEND)


def draw_shapes(axis: Any, shapes: Shapes) -> None:
    samples, wires = shapes.evoked.values.shape
    for mean, name, style in (
        (shapes.evoked, "evoked", {"color": EVOKED}),
        (shapes.spontaneous, "spontaneous", {"color": SPONTANEOUS, "ls": "--", "lw": 1}),
    ):
        axis.plot(side_by_side(mean.values), label=f"{mean.averaged} {name}", **style)
    middles = np.arange(wires) * (samples + WIRE_GAP) + samples / 2
    axis.set_xticks(middles, [str(wire + 1) for wire in range(wires)])
    axis.set(title="mean waveforms", xlabel="wire", ylabel="share of the peak")
    axis.margins(y=0.25)
    axis.legend(loc="upper center", ncol=2, **LEGEND)


def draw_sight(axis: Any, sight: Sight) -> None:
    ms = sight.latencies_us / 1e3
    axis.plot(ms, 100 * sight.recall, color=EVOKED, label="added spikes found")
    axis.plot(ms, 100 * sight.false_rate, color=FALSE, label="false detections")
    axis.set(title="what could be seen", xlabel="latency, ms", ylabel="% of trials", ylim=(-4, 104))
    axis.legend(loc="center right", **LEGEND)


def side_by_side(waveform: Floats) -> Floats:
    """[sample, wire] as one curve, with a break after each wire."""
    curve: Floats = np.pad(waveform, ((0, WIRE_GAP), (0, 0)), constant_values=np.nan).T.ravel()
    return curve


def _within(trace: Trace, values: Floats, span_us: tuple[int, int]) -> tuple[Floats, Floats]:
    shown = (trace.times_us >= span_us[0]) & (trace.times_us <= span_us[1])
    return trace.times_us[shown] / 1e3, values[shown]
