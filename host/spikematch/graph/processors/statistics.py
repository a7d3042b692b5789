"""Processors that stand on a running mean and mean absolute deviation."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, flag, number, whole
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.states import State, shown
from spikematch.graph.streams import EVENT, MUA, MULTICHANNEL, Gauge, Port, Stream, events

LOCKOUTS = "analysis lockout time", "detection lockout time", "detection lockout time ms"
SMOOTHING_S = number("s", 1e-6, 86_400)


def samples_in(seconds: float, rate_hz: float) -> int:
    """Rounded down, but 0.3 s at 200 Hz is 60 however the product comes out."""
    return max(1, math.floor(seconds * rate_hz + 1e-9))


class RunningStats(Processor):
    """The running mean of channel 0 in channel 0, and its deviation in channel 1."""

    inputs = outputs = (Port("data", MULTICHANNEL),)
    options = (
        Option("integration time", SMOOTHING_S, 1.0),
        Option("outlier/protection", flag, False),
        Option("outlier/zscore", number("", 0), 6.0),
        Option("outlier/half life", number("", 1e-6), 2.0),
    )

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        [stream], given = inputs["data"], self.settings
        fields = {
            "moments": {"burn_in": samples_in(given["integration time"], stream.rate_hz)},
            "weight": min(1, 1 / (given["integration time"] * stream.rate_hz)),
            "outlier_z": given["outlier/zscore"] if given["outlier/protection"] else math.inf,
            "half_life": given["outlier/half life"],
        }
        output = replace(stream, columns=max(2, stream.columns), whole=False)
        return {"data": layout.node("stats", [stream], [output], fields)}


def _surge_options(lockout: str) -> tuple[Option, ...]:
    return (
        Option("threshold dev", number("", 0), 6.0, "In mean absolute deviations."),
        Option("smooth time", SMOOTHING_S, 10.0, "Also the time before the first detection."),
        Option(lockout, number("ms", 0, 3_600_000), 30.0, aliases=LOCKOUTS),
        Option("stream events", flag, True),
        Option("stream statistics", flag, True),
        Option("statistics buffer size", number("s", 0, 3600), 0.5),
        Option("statistics downsample factor", whole(1, 1 << 20), 1),
    )


def _surge_states(lockout: str, event: str, kind: Any) -> tuple[State, ...]:
    """In the order of `enum sm_surge_state`."""
    return (
        State("threshold dev", aliases=("threshold deviation",)),
        State("smooth time"),
        State(lockout, aliases=LOCKOUTS),
        State("stream events", True),
        State("stream statistics", True),
        *(
            State(name, 0.0, kind, "read", aliases=(f"{name} uV2",))
            for name in ("threshold", "mean", "deviation")
        ),
        shown(event, False, "From a detection to the end of its lockout."),
        State("detection enabled", True, "follower", "none"),
    )


class _Surge(Processor):
    outputs = (Port("events", EVENT), Port("statistics", MULTICHANNEL))

    def _build(self, layout: Layout, stream: Stream, event: str, squared: bool) -> Outputs:
        given: Mapping[str, Any] = self.settings
        factor = given["statistics downsample factor"]
        rate_hz = stream.rate_hz / factor
        rows = samples_in(given["statistics buffer size"], rate_hz)
        fields = {
            "moments": {"burn_in": samples_in(self.cells["smooth time"].value, stream.rate_hz)},
            "rate_hz": stream.rate_hz,
            "binned": stream.type == MUA,
            "squared": squared,
            "text": layout.text(event),
            "factor": factor,
        }
        outputs = [events(event), Stream(MULTICHANNEL, 2, rows, rate_hz)]
        found, statistics = layout.node("surge", [stream], outputs, fields)
        layout.gauge(Gauge(statistics, "distance from the mean", {"statistic": 0, "threshold": 1}))
        return {"events": found, "statistics": statistics}


class RippleDetector(_Surge):
    """Announce `ripple` when the power of a band-passed signal strays from its running mean."""

    inputs = (Port("data", MULTICHANNEL),)
    options = (*_surge_options(LOCKOUTS[0]), Option("use power", flag, True))
    states = _surge_states(LOCKOUTS[0], "ripple", "producer")

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        return self._build(layout, inputs["data"][0], "ripple", self.settings["use power"])


class BurstDetector(_Surge):
    """Announce `burst` when the multi-unit rate strays from its running mean."""

    inputs = (Port("mua", MUA),)
    options = _surge_options(LOCKOUTS[1])
    states = (
        *_surge_states(LOCKOUTS[1], "burst", "broadcaster"),
        State("bin size", 0.0, "follower", "read", aliases=("bin size ms",)),
    )

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        return self._build(layout, replace(inputs["mua"][0], columns=1), "burst", False)
