"""A processor in Python, on a thread of its own."""

from collections import deque

import numpy as np

from spikematch.graph import (
    Context,
    DataType,
    Inputs,
    Option,
    Packets,
    Port,
    PythonProcessor,
    State,
    Stream,
)
from spikematch.graph.options import number, whole
from theta_tools.phase import CYCLE

RHYTHM = DataType("rhythm", ("frequency_hz", "variation"))


class RhythmMonitor(PythonProcessor):
    """Say whether recent cycles are alike enough for the next one's phase to be foreseen."""

    inputs = (Port("cycles", CYCLE),)
    outputs = (Port("rhythm", RHYTHM),)
    options = (
        Option("cycles", whole(2, 1000), 5, "To judge by."),
        Option("most variation", number("", 0), 0.15, "Their frequencies' SD over their mean."),
    )
    states = (State("most variation"), State("steady", False, "broadcaster", "read"))

    def describe(self, inputs: Inputs) -> dict[str, Stream]:
        return {"rhythm": Stream(RHYTHM)}

    def start(self, context: Context) -> None:
        self.recent_hz: deque[float] = deque(maxlen=self.settings["cycles"])

    def process(self, port: str, slot: int, packets: Packets) -> None:
        for timestamp, (frequency_hz, _) in zip(*self.join_rows(packets), strict=True):
            self.recent_hz.append(frequency_hz)
            if len(self.recent_hz) == self.recent_hz.maxlen:
                self.judge(timestamp)

    def judge(self, timestamp: int) -> None:
        mean_hz = np.mean(self.recent_hz)
        variation = np.std(self.recent_hz) / mean_hz
        steady = variation <= self.cells["most variation"].value
        if steady != self.cells["steady"].value:
            self.log("UPDATE", f"{'steady' if steady else 'unsteady'} at {mean_hz:.1f} Hz")
        self.cells["steady"].value = steady
        self.emit("rhythm", timestamp, [mean_hz, variation])
