"""Processors that treat every channel alike. Parallel pipelines share one node."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from spikematch.engine.schedule import Wire, Zeros
from spikematch.errors import SpikematchError
from spikematch.graph.filters import Filter, load_filter, make_filter, read_filter
from spikematch.graph.layout import Layout
from spikematch.graph.names import MAX_NAMES, expand, port_name
from spikematch.graph.options import (
    UNITS,
    Option,
    anything,
    choice,
    indices,
    quantity,
    table,
    text,
    whole,
)
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.streams import MULTICHANNEL, Port, Stream

MAX_ROWS = 1 << 20


def nearest(count: float) -> int:
    """A half goes up, where `round` would take it to the even number."""
    return int(count + 0.5 + 1e-9)


def _mapped_port(typed: Any) -> str:
    if len(names := expand(text(typed))) > 1:
        raise SpikematchError("give each port a line of its own")
    return port_name(names[0])


def channel_map(most: int) -> Any:
    return table(_mapped_port, indices(most))


def regroup(
    layout: Layout,
    stream: Stream,
    columns: Sequence[int],
    rows: int,
    factor: int = 1,
    gap_fill: int = 0,
) -> Stream:
    output = Stream(MULTICHANNEL, len(columns), rows, stream.rate_hz / factor)
    fields = {"factor": factor, "gap_fill": gap_fill}
    return layout.bank("regroup", stream, columns, output, (factor, gap_fill), lambda _: fields)


class MultiChannelFilter(Processor):
    """Filter each channel of each slot."""

    inputs = outputs = (Port("data", MULTICHANNEL, 0, 384),)
    options = (Option("filter", read_filter, help="A file, coefficients, or a band and an order."),)

    def configure(self) -> None:
        file = self.settings["filter"]["file"]
        self._filter = load_filter(self.paths.find(file, "filters")) if file else None

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        return {"data": [self._build(layout, stream) for stream in inputs["data"]]}

    def _build(self, layout: Layout, stream: Stream) -> Stream:
        chosen = self._filter or make_filter(self.settings["filter"], stream.rate_hz)
        return filtered(layout, stream, chosen)


def filtered(layout: Layout, stream: Stream, chosen: Filter) -> Stream:
    layout.reserve(stream.columns, len(chosen.taps))
    return layout.bank(
        "fir" if chosen.taps else "biquads",
        stream,
        range(stream.columns),
        replace(stream, whole=False),
        chosen,
        lambda wire: filter_fields(chosen, wire),
    )


def filter_fields(chosen: Filter, wire: Wire) -> dict[str, Any]:
    if count := len(chosen.taps):
        return {"taps": chosen.taps, "count": count, "past": lambda: Zeros(count * wire.width)}
    return {
        "sections": [value for section in chosen.sections for value in section],
        "count": len(chosen.sections),
        "gain": chosen.gain,
        "past": lambda: Zeros(2 * len(chosen.sections) * wire.width),
    }


def _size(typed: Any) -> tuple[float, str]:
    """In samples or seconds; a bare number has no dimension yet."""
    amount, unit = quantity(typed)
    dimension, size = UNITS[unit] if unit else ("", 1)
    if dimension not in ("", "samples", "time") or not 0 <= amount <= MAX_ROWS:
        raise SpikematchError(f"{typed!r} is not a number of samples or a time")
    return float(amount * size), dimension


class Rebuffer(Processor):
    """Keep one sample in every few, unfiltered, and regroup them into packets."""

    inputs = outputs = (Port("data", MULTICHANNEL, 0, 256),)
    options = (
        Option("downsample factor", whole(1, MAX_ROWS), 1),
        Option("buffer size", _size, (10, "samples"), "Samples, or a time. 0 follows the input."),
        Option("buffer unit", choice("samples", "seconds"), "samples", "Of a bare buffer size."),
    )

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        factor, (size, dimension) = self.settings["downsample factor"], self.settings["buffer size"]
        is_time = (dimension or self.settings["buffer unit"]) in ("time", "seconds")
        outputs = []
        for stream in inputs["data"]:
            rows = nearest(size * stream.rate_hz / factor) if is_time else int(size)
            rows = max(1, rows if size else stream.rows // factor)
            outputs.append(regroup(layout, stream, range(stream.columns), rows, factor))
        return {"data": outputs}


class Distributor(Processor):
    """Give chosen channels a port each."""

    inputs = (Port("data", MULTICHANNEL),)
    options = (
        Option("channelmap", channel_map(MAX_NAMES), help="Each port's channels, from 0."),
        Option("batch size", anything, None, "Ignored: it is the input's."),
    )

    def configure(self) -> None:
        self.outputs = [Port(name, MULTICHANNEL) for name in self.settings["channelmap"]]

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        [stream], ports = inputs["data"], self.settings["channelmap"]
        for name, channels in ports.items():
            if max(channels) >= stream.columns:
                raise SpikematchError(
                    f"{name} takes channel {max(channels)}, and the input has {stream.columns}"
                )
        return {name: regroup(layout, stream, own, stream.rows) for name, own in ports.items()}
