"""A processor in C, on the real-time thread. This half says how it fits into a graph."""

import ctypes

from spikematch.errors import SpikematchError
from spikematch.graph import (
    EVENT,
    MULTICHANNEL,
    DataType,
    Inputs,
    Layout,
    Option,
    Outputs,
    Port,
    Processor,
    State,
    Stream,
)
from spikematch.graph.options import event, number

CYCLE = DataType("cycle", ("frequency_hz", "peak_uv"))


class Phase(ctypes.Structure):
    """`struct phase`, field for field."""

    _fields_ = (
        ("rate_hz", ctypes.c_double),
        ("least_uv", ctypes.c_double),
        ("text", ctypes.c_uint32),
        ("previous", ctypes.c_double),
        ("peak_uv", ctypes.c_double),
        ("age", ctypes.c_uint64),
        ("due_age", ctypes.c_uint64),
    )


class PhaseTrigger(Processor):
    """Announce an event at one phase of each cycle of a band-passed channel."""

    inputs = (Port("data", MULTICHANNEL),)
    outputs = (Port("events", EVENT), Port("cycles", CYCLE))
    options = (
        Option("phase", number("", 0, 359), 90.0, "In degrees: 90 is the peak."),
        Option("least amplitude", number("uV", 0), 50.0, "Of the cycle before."),
        Option("event", event, "phase"),
    )
    states = (State("phase"), State("enabled", True, "follower"))

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        [stream], given = inputs["data"], self.settings
        if stream.columns != 1:
            raise SpikematchError(f"give it one channel, not {stream.columns}")
        text = layout.text(given["event"])
        events, cycles = layout.native(
            "theta_tools._phase",
            "phase",
            [stream],
            [Stream(EVENT, events=frozenset([given["event"]])), Stream(CYCLE)],
            lambda: Phase(stream.rate_hz, given["least amplitude"], text),
        )
        return {"events": events, "cycles": cycles}
