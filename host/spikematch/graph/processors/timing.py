"""Processors that pass, hold or drop events by their times."""

import secrets
from typing import Any

from spikematch.engine.schedule import Zeros
from spikematch.errors import SpikematchError
from spikematch.graph.layout import Layout
from spikematch.graph.options import Option, event, flag, number, several, text, whole
from spikematch.graph.processor import Inputs, Outputs, Processor
from spikematch.graph.processors.events import MANY, ONE, TARGET, target_of, texts_of
from spikematch.graph.processors.sinks import file_part, save_serial_numbers
from spikematch.graph.states import State, shown
from spikematch.graph.streams import EVENT, Port, events

HOUR_MS = 3_600_000
MS = number("ms", 0, HOUR_MS)


def _criterion(typed: Any) -> int:
    """0 is all."""
    word = text(typed).strip().lower()
    return {"any": 1, "all": 0}[word] if word in ("any", "all") else int(whole(0, 256)(typed))


class EventFilter(Processor):
    """Pass the target when enough slots give it together, and no blocking event is near."""

    inputs, outputs = (*MANY, Port("blocking events", EVENT, 1, 256)), ONE
    options = (
        TARGET,
        Option("block duration", MS, 10.0, "After a blocking event.", ("blockout time ms",)),
        Option("block wait time", MS, 1.5, "For one that follows.", ("synch time ms",)),
        Option("sync time", MS, 3.5, "Within which slots count together.", ("time in ms",)),
        Option("detection criterion", _criterion, 1, "any, all, or a number of slots."),
        Option("discard warnings", flag, False, "Ignored: no event is discarded."),
    )

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        given, slots = self.settings, len(inputs["events"])
        if given["detection criterion"] > slots:
            raise SpikematchError(f"its detection criterion is more than its {slots} slots")
        target_of(self, layout, inputs["blocking events"])
        fields = {
            "arrived_us": Zeros(slots),
            "slots": slots,
            "criterion": given["detection criterion"] or slots,
            "target": target_of(self, layout, inputs["events"]),
            "block_us": round(1000 * given["block duration"]),
            "wait_us": round(1000 * given["block wait time"]),
            "sync_us": round(1000 * given["sync time"]),
        }
        streams = [*inputs["events"], *inputs["blocking events"]]
        return {"events": layout.node("veto", streams, [events(given["target event"])], fields)}


class EventGate(Processor):
    """Pass events only for a while after any gate event, or only outside that."""

    inputs, outputs = (*MANY, Port("gate events", EVENT, 1, 256)), ONE
    options = Option("window", MS, 50.0), Option("invert", flag, False)
    states = State("window"), State("invert", False)

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        streams, fields = (
            [*inputs["events"], *inputs["gate events"]],
            {"slots": len(inputs["events"])},
        )
        return {
            "events": layout.node("gate", streams, [events(*texts_of(inputs["events"]))], fields)
        }


class EventDelayed(Processor):
    """Turn detections into stimuli: at once, after a random delay, or not at all."""

    inputs, outputs = MANY, ONE
    options = (
        Option("detection only mode", flag, False),
        Option("delayed mode", flag, False),
        Option("delayed range", several(whole(0, HOUR_MS, "ms"), 2, 2), [150, 200]),
        Option("message/detection", event, "r"),
        Option("message/delayed", event, "d"),
        Option("message/ontime", event, "o"),
        Option("event trigger lockout time/period", MS, 50.0),
        Option("event trigger lockout time/detection", flag, False),
        Option("event trigger lockout time/stimulation", flag, True),
        Option("analysis lockout time/period", MS, 50.0),
        Option("analysis lockout time/starting time", several(MS, 0, 16), [0]),
        Option("enable saving", flag, True),
        Option("filename prefix", file_part, "stim_"),
    )
    states = (
        State("detection only mode", False, "follower"),
        State("delayed mode", False, "follower"),
        State("event trigger lockout time", option="event trigger lockout time/period"),
        State("analysis lockout time", option="analysis lockout time/period"),
        shown("analysis enabled", True, "Share it with a detector's 'detection enabled'."),
    )

    def build(self, layout: Layout, inputs: Inputs) -> Outputs:
        given = self.settings
        shortest_ms, longest_ms = given["delayed range"]
        if shortest_ms > longest_ms:
            raise SpikematchError("give the shorter end of its delayed range first")
        messages = {kind: given[f"message/{kind}"] for kind in ("detection", "delayed", "ontime")}
        starts_us = [round(1000 * ms) for ms in given["analysis lockout time/starting time"]]
        fields = {
            **{f"{kind}_text": layout.text(message) for kind, message in messages.items()},
            "locks_detection": given["event trigger lockout time/detection"],
            "locks_stimulation": given["event trigger lockout time/stimulation"],
            "shortest_ms": shortest_ms,
            "longest_ms": longest_ms,
            "starts_us": starts_us,
            "start_count": len(starts_us),
            "random": 0 if layout.replay else secrets.randbits(64),
        }
        [output] = layout.node("scheduler", inputs["events"], [events(*messages.values())], fields)
        if given["enable saving"]:
            save_serial_numbers(self, layout, output, given["filename prefix"])
        return {"events": output}
