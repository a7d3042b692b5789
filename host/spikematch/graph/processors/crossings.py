"""Processors that stand on a fixed threshold, and the rate of their spikes."""

import math
from typing import Any

from spikematch.engine.schedule import Zeros
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, event, flag, number, whole
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.processors.channels import nearest
from spikematch.graph.states import State, shown
from spikematch.graph.streams import (
    EVENT,
    MUA,
    MULTICHANNEL,
    SPIKE,
    Port,
    Stream,
    channel_gauge,
    events,
)

MAX_SPIKE_CHANNELS = 8
BIN_MS = number("ms", 0.001, 60_000)


class LevelCrossingDetector(Processor):
    """Announce an event when any channel crosses a level."""

    inputs = (Port("data", MULTICHANNEL),)
    outputs = (Port("events", EVENT),)
    options = (
        Option("threshold", number("uV"), 0.0),
        Option("upslope", flag, True),
        Option("post detect block", whole(0, 1 << 30, "samples"), 2, "Not tested, after each."),
        Option("event", event, "threshold_crossing"),
    )
    states = State("threshold"), State("upslope", True), State("post detect block", 0)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        [stream], text = inputs["data"], self.settings["event"]
        fields = {"previous": Zeros(stream.columns), "text": layout.text(text)}
        layout.gauge(channel_gauge(stream))
        return {"events": layout.node("level", [stream], [events(text)], fields)}


def _multiple(whole_ms: float, part_ms: float, what: str, *, strict: bool = True) -> int:
    count = nearest(whole_ms / part_ms)
    if count < 1 or (strict and not math.isclose(whole_ms, count * part_ms, rel_tol=1e-6)):
        raise SpikematchError(
            f"a {what} of {whole_ms:g} ms is not a whole number of input packets of {part_ms:g} ms"
        )
    return count


class SpikeDetector(Processor):
    """Find threshold crossings on up to 8 channels, and each channel's peak."""

    inputs = (Port("data", MULTICHANNEL),)
    outputs = (Port("spikes", SPIKE), Port("events", EVENT))
    options = (
        Option("threshold", number("uV"), 60.0),
        Option("invert signal", flag, True),
        Option("buffer size", BIN_MS, 0.5, "Of each packet of spikes.", ("buffer size ms",)),
        Option("strict time bin check", flag, True, "Otherwise the buffer size is rounded."),
        Option("peak lifetime", whole(1, 1 << 20, "samples"), 8),
    )
    states = State("threshold"), State("peak lifetime", 0)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        [stream], given = inputs["data"], self.settings
        if stream.columns > MAX_SPIKE_CHANNELS:
            raise SpikematchError(f"it takes up to 8 channels, and is given {stream.columns}")
        layout.gauge(channel_gauge(stream, -1 if given["invert signal"] else 1))
        strict = given["strict time bin check"]
        packets = _multiple(given["buffer size"], 1000 / stream.packet_hz, "buffer", strict=strict)
        # A spike takes two samples at the least.
        most = packets * stream.rows // 2 + 1
        outputs = [
            Stream(SPIKE, stream.columns, most, stream.packet_hz / packets),
            events("spike", "spikes"),
        ]
        fields = {
            "sign": -1 if given["invert signal"] else 1,
            "packets": packets,
            "one_text": layout.text("spike"),
            "many_text": layout.text("spikes"),
        }
        spikes, found = layout.node("spikes", [stream], outputs, fields)
        return {"spikes": spikes, "events": found}


class MUAEstimator(Processor):
    """The rate of all of its inputs' spikes together, in bins."""

    inputs = (Port("spikes", SPIKE, 1, 256),)
    outputs = (Port("mua", MUA),)
    options = (Option("bin size", BIN_MS, 10.0, aliases=("bin size ms",)),)
    states = State("bin size", aliases=("bin size ms",)), shown("MUA")

    def configure(self) -> None:
        self._buffer_ms = 0.0
        self.cells["bin size"].checks.append(self._check_bin)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        streams, bin_ms = inputs["spikes"], self.cells["bin size"].value
        self._buffer_ms = 1000 / streams[0].rate_hz
        if not all(math.isclose(each.rate_hz, streams[0].rate_hz) for each in streams):
            raise SpikematchError("its inputs must have one buffer size")
        self._check_bin(str(bin_ms))
        fields = {"buffer_ms": self._buffer_ms, "slots": len(streams)}
        return {"mua": layout.node("mua", streams, [Stream(MUA, rate_hz=1000 / bin_ms)], fields)}

    def _check_bin(self, typed: Any) -> None:
        if self._buffer_ms:
            _multiple(BIN_MS(typed), self._buffer_ms, "bin")
