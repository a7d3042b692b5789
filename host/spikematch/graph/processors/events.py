"""Processors that make, rename and join events."""

from collections.abc import Iterable, Mapping

from spikematch.engine.schedule import Zeros
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, event, flag, number, several
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.states import shown
from spikematch.graph.streams import EVENT, Port, Stream, events

ONE = (Port("events", EVENT),)
MANY = (Port("events", EVENT, 1, 256),)
TARGET = Option("target event", event, "none")
NO_TEXT = 0xFFFF


def texts_of(streams: Iterable[Stream]) -> list[str]:
    return sorted({text for stream in streams for text in stream.events})


def target_of(processor: Processor, layout: Layout, streams: Iterable[Stream]) -> int:
    target, texts = processor.settings["target event"], texts_of(streams)
    if target not in texts:
        layout.warnings.append(
            f"{processor.name} waits for {target!r}, and is only given {', '.join(texts[:8])}"
        )
    return layout.text(target)


class EventSource(Processor):
    """Announce events at a steady rate, each chosen at random and the same in every run."""

    outputs = ONE
    options = (
        Option("events", several(event), ["default_eventsource_event"]),
        Option("rate", number("Hz", 1e-4, 10_000), 1.0),
    )

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        texts, rate_hz = self.settings["events"], self.settings["rate"]
        fields = {
            "texts": list(map(layout.text, texts)),
            "count": len(texts),
            "period_us": 1e6 / rate_hz,
        }
        output = Stream(EVENT, rate_hz=rate_hz, events=frozenset(texts))
        return {"events": layout.node("ticker", [], [output], fields)}


def _convert(layout: Layout, inputs: Inputs, renamed: Mapping[str, str], target: int) -> Outputs:
    table = {layout.text(old): layout.text(event(new)) for old, new in renamed.items()}
    fields = {
        "texts": lambda: [table.get(i, i) for i in range(len(layout.texts))],
        "target": target,
    }
    return {"events": layout.node("convert", inputs["events"], [events(*renamed.values())], fields)}


class EventConverter(Processor):
    """Rename every event, or add to its text."""

    inputs, outputs = MANY, ONE
    options = Option("event name", event, "stimulation"), Option("replace", flag, True)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        name, replaces = self.settings["event name"], self.settings["replace"]
        renamed = {text: name if replaces else text + name for text in texts_of(inputs["events"])}
        return _convert(layout, inputs, renamed, NO_TEXT)


class Event2State(Processor):
    """Keep in a state whether the newest event was the target. Each input announces the target."""

    inputs, outputs = MANY, ONE
    options = (TARGET,)
    states = (shown("enabled", False),)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        renamed = dict.fromkeys(texts_of(inputs["events"]), self.settings["target event"])
        return _convert(layout, inputs, renamed, target_of(self, layout, inputs["events"]))


class EventSync(Processor):
    """Take one event from every slot, and announce the target if they all were it."""

    inputs, outputs = MANY, ONE
    options = (TARGET,)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        streams, output = inputs["events"], events(self.settings["target event"])
        target = target_of(self, layout, streams)
        fields = {"slots": Zeros(len(streams)), "count": len(streams), "target": target}
        return {"events": layout.node("sync", streams, [output], fields)}
