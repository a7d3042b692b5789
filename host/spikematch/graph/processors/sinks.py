"""Processors that count and log."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from urllib.parse import quote

import numpy as np

from spikematch.engine.events import Status
from spikematch.graph.layout import Layout
from spikematch.graph.options import text
from spikematch.graph.processor import Context, Inputs, Outputs, Processor
from spikematch.graph.processors.events import MANY, ONE, TARGET
from spikematch.graph.states import State
from spikematch.graph.streams import ANY, Port, Stream
from spikematch.graph.tasks import Packets, PythonProcessor


def file_part(typed: Any) -> str:
    """Text that can lead to no other folder."""
    return quote(text(typed)[:60], safe=" ")


class EventLogger(PythonProcessor):
    """Log each event, and whether it was the target."""

    inputs = MANY
    options = (TARGET,)
    nap_s = 0.02

    def start(self, context: Context) -> None:
        self._all = self._targets = 0

    def process(self, port: str, slot: int, packets: Packets) -> None:
        for event in self.texts(packets):
            is_target = event == self.settings["target event"]
            self._all, self._targets = self._all + 1, self._targets + is_target
            self.log("UPDATE", f"{'target' if is_target else 'other'} event {event}")

    def stop(self) -> None:
        self.log("UPDATE", f"{self._all} events, of which {self._targets} were the target")


class DummySink(Processor):
    """Discard packets, and count them."""

    inputs = (Port("data", ANY),)
    states = (State("tickle", False, help="A change is logged.", aliases=("tickler",)),)
    methods = ("kick",)

    def configure(self) -> None:
        self.cells["tickle"].watchers.append(lambda value: self.log("INFO", f"tickle is {value}"))

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        layout.node("discard", inputs["data"])
        return {}

    def tend(self, status: Status, packets: int, ended: bool) -> None:
        if ended:
            self.log("UPDATE", f"discarded {packets} packets")

    def kick(self, _: object) -> None:
        self.log("INFO", "kicked")


class _SerialNumbers(PythonProcessor):
    """A file for each event, of the serial numbers of its causes."""

    inputs = ONE
    nap_s = 0.05

    def start(self, context: Context) -> None:
        with ExitStack() as stack:
            self._files = {}
            for event in self.stream("events").events:
                name = f"{self.name}.{self.settings['prefix']}{file_part(event)}.bin"
                self._files[event] = stack.enter_context((context.folder / name).open("xb", 0))
            self._closing = stack.pop_all()

    def process(self, port: str, slot: int, packets: Packets) -> None:
        causes = packets["values"].ravel().astype("<u8")
        texts = np.array(self.texts(packets))
        for event, file in self._files.items():
            file.write(causes[texts == event].tobytes())

    def stop(self) -> None:
        self._closing.close()


def save_serial_numbers(owner: Processor, layout: Layout, stream: Stream, prefix: str) -> None:
    saver = _SerialNumbers(owner.name, {"prefix": prefix, "test": None}, owner.paths)
    saver.build(layout, {"events": [replace(stream, name="serial numbers")]})
    layout.tasks[-1].thread = None
