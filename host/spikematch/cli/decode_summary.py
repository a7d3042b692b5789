"""What a decoding run will trigger, and its figures, in words."""

from collections.abc import Iterator
from typing import Any

from spikematch.decoder.processors.ripples import EnvelopeRippleDetector
from spikematch.decoder.processors.rules import HeadDirection, RemoteRepresentation
from spikematch.decoder.processors.statescript import StateScriptOutput
from spikematch.decoder.processors.user_rule import DecoderRule
from spikematch.graph import Graph, Processor
from spikematch.graph.processors.outputs import DigitalOutput, SerialOutput

MAX_UNPLACED = 0.02
FATES = {
    "used": "used",
    "late": "late",
    "duplicates": "coincident",
    "unknown": "unlike the model",
    "small": "too small",
    "invalid": "invalid",
    "crowded_out": "crowded out",
}


def trigger_lines(graph: Graph) -> Iterator[str]:
    for rule in graph.processors.values():
        if condition := _condition(rule):
            event = rule.settings["event"]
            readers = (
                graph.processors[down.processor]
                for up, down in graph.links
                if up[:2] == (rule.name, "events")
            )
            effects = " and ".join(filter(None, (_effect(each, event) for each in readers)))
            when = "in feedback" if rule.settings["enabled"] else "once it is enabled"
            yield f"{event}: {condition}; {when}, it {effects or 'triggers nothing'}"


def _condition(rule: Processor) -> str:
    given = rule.settings
    near = f", within {given['well distance']:g} cm of the well" if given.get("well") else ""
    if isinstance(rule, RemoteRepresentation):
        tip = f"the last {given['tip bins']} bins of " if given["tip bins"] else ""
        target = f"{tip}arm {given['arm']}" if given["arm"] else f"{len(given['bins'])} chosen bins"
        return f"over {given['threshold']:g} of the {given['method']} in {target}{near}"
    if isinstance(rule, EnvelopeRippleDetector):
        where = "in the consensus" if given["method"] == "consensus" else ""
        where = where or f"on {given['channels']} of the LFP channels"
        return f"an envelope over {given[given['level']]:g} deviations {where}"
    if isinstance(rule, HeadDirection):
        return f"facing a well for {given['duration']:g} s{near}"
    return f"{given['function']} is true" if isinstance(rule, DecoderRule) else ""


def _effect(reader: Processor, event: str) -> str:
    given = reader.settings
    if isinstance(reader, StateScriptOutput):
        function = given["functions"].get(event)
        return "" if function is None else f"runs StateScript function {function}"
    if isinstance(reader, DigitalOutput):
        actions = given["protocols"].get(event, {}).items()
        done = ", ".join(f"{kind} line {line}" for kind, lines in actions for line in lines)
        return done and f"drives {reader.name} ({done})"
    if isinstance(reader, SerialOutput):
        return (
            f"writes to {given['port address']}" if given["target event"] in (None, event) else ""
        )
    return f"goes on to {reader.name}" if reader.outputs else ""


def decoding_rows(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    spikes = found["spikes"]
    fates = ", ".join(f"{spikes[key]:,} {word}" for key, word in FATES.items() if spikes[key])
    yield "spikes", f"{spikes['spikes']:,}" + (f" ({fates})" if fates else "")
    yield "late", f"{100 * found['late_share']:.3f} % of those that were scored"
    yield "learned", f"{spikes['stored']:,} marks"
    if "time_bins" in found:
        yield from _measured_rows(found)
    if truth := found.get("truth"):
        yield (
            "truth",
            f"{truth['rewarded']} of {truth['remote_events']} remote events of the {truth['arm']} "
            f"arm were rewarded, and {truth['false_triggers']} triggers were false",
        )
        yield "", f"{truth['other_events']} of the other arm were not to be rewarded"
        if truth["median_delay_ms"] is not None:
            yield "", f"the median reward came {truth['median_delay_ms']:.0f} ms into its event"
    for name in "model", "records", "plot":
        if found[name]:
            yield name, found[name]


def _measured_rows(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "decoded", f"{found['decoded_s']:,.1f} s, of which {found['feedback_s']:,.1f} s feedback"
    if found["unplaced_s"] > MAX_UNPLACED * found["decoded_s"]:
        remedy = "check the camera, and that it or the track gives segments"
        yield "unplaced", f"the animal had no bin for {found['unplaced_s']:,.1f} s; {remedy}"
    if found["median_error_cm"] is None:
        yield "error", "unknown: it needs spikes while the animal runs in feedback"
    else:
        judged = f"{found['judged_bins']:,} time bins with spikes, while running in feedback"
        yield "error", f"median {found['median_error_cm']:.1f} cm, in {judged}"
    pulses = found["pulses"]
    events = (
        f"{name}: {n:,} ({pulses.get(name, 0):,} pulses)" for name, n in found["events"].items()
    )
    yield "events", ", ".join(events) or "none"
    for what, label in ("work", "work"), ("wait", "waiting"):
        parts = [
            f"a {name}: median {spread['median']:,.1f} µs, p99 {spread['p99']:,.1f}"
            for name in ("spike", "bin")
            if (spread := found["timing_us"][f"{name}_{what}"])
        ]
        if parts:
            yield label, "; ".join(parts)
    for stream, count in found["dropped_rows"].items():
        yield "unlogged", f"{count:,} rows of {stream} came faster than they were written"
