"""Our short settings, as a whole graph. Each section passes its options on, with their places."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

from spikematch.config.text import Map, Text, suggest
from spikematch.decoder.decoder import MAX_GROUPS
from spikematch.decoder.processors.decoding import GROUP_ID
from spikematch.decoder.streams import TASK_STATE
from spikematch.errors import SpikematchError
from spikematch.graph.catalogue import find_class
from spikematch.graph.mistakes import as_map, blaming, mistake
from spikematch.graph.names import expand, find, fold
from spikematch.graph.options import anything, flag, number, table, text, whole
from spikematch.graph.streams import EVENT

VERSION = 1
SECTIONS = (
    *("version", "source", "track", "position", "decoder", "events", "outputs", "guard"),
    *("task state", "task state file", "records"),
)
SOURCES = {
    "trodes": "TrodesSource",
    "file": "SessionFile",
    "lynx": "NlxReader",
    "python": "PythonSource",
}
RULES = {
    "remote": "RemoteRepresentation",
    "ripple": "EnvelopeRippleDetector",
    "head direction": "HeadDirection",
    "python": "DecoderRule",
}
OUTPUTS = {"statescript": "StateScriptOutput", "ttl": "DigitalOutput", "serial": "SerialOutput"}
SPIKE_FILTER = {"band": ["600", "6000"], "order": "2"}
LFP_FILTER, LFP_HZ = {"low pass": "500", "order": "4"}, 1500


def typed_like(model: Any, value: object) -> Any:
    """Text that a mistake will blame on the place of `model`."""
    if not hasattr(model, "where"):
        return str(value)
    typed = Text(value)
    typed.where = model.where
    return typed


def pop(section: dict[Any, Any], name: str) -> tuple[Any, Any]:
    """Remove it, however it is spelled. Returns its key as typed, and its value or None."""
    keys = [key for key in section if fold(key) == name]
    if len(keys) > 1:
        raise mistake(keys[1], f"{name!r} is given twice; keep one")
    return (keys[0], section.pop(keys[0])) if keys else (name, None)


def section_of(document: dict[Any, Any], name: str) -> tuple[Any, dict[Any, Any]]:
    key, value = pop(document, name)
    with blaming(key):
        return key, dict(as_map(value, name))


def with_session(document: Map, file: str) -> None:
    """Put a recorded session in the place of the source, with the same choice of groups."""
    key, old = section_of(document, "source")
    kept = ["groups", "lfp groups", "reach"]
    kind = fold(str(pop(old, "type")[1]))
    kept += ["epoch", "start", "end", "train until"] if kind == "file" else []
    options = {name: value for name, value in old.items() if fold(name) in kept and kind != "lynx"}
    document[key] = {"type": "file", "file": file, **options}
    pop(document, "task state file")


def graph_of(document: Map) -> Map:
    with blaming(document):
        builder = _Builder(dict(as_map(document, "the settings")))
    # Unwrapped, one with underscores would pass for a legacy graph, whose mistakes are forgiven.
    body = {"processors": builder.processors, "connections": builder.links}
    graph = Map(graph=body | {"states": builder.states()})
    graph.where = document.where
    return graph


class _Builder:
    def __init__(self, sections: dict[Any, Any]) -> None:
        self.processors: dict[str, dict[str, Any]] = {}
        self.links: list[str] = []
        self._rules: list[str] = []
        self._feeds = {"decoded": "decoder.decoded", "position": "position.position"}
        key, version = pop(sections, "version")
        with blaming(key, "version"):
            if version is not None and whole(1, 10**6)(version) > VERSION:
                raise SpikematchError(f"this spikematch reads version {VERSION}; upgrade it")
        for key in sections:
            if fold(key) not in SECTIONS:
                raise mistake(key, f"there is no section {key[:100]!r}; {suggest(key, SECTIONS)}")
        if lacking := {"source", "track"} - set(map(fold, sections)):
            raise SpikematchError(f"the settings need a section {min(lacking)!r}")
        self._add_decoding(sections)
        for name, options in section_of(sections, "events")[1].items():
            self._add_rule(name, options)
        for name, options in section_of(sections, "outputs")[1].items():
            self._add_output(name, options)
        key, guard = section_of(sections, "guard")
        if guard:
            self._add(key, "guard", "Guard", guard)
        key, file = pop(sections, "task state file")
        if isinstance(key, Text):
            self._add(key, "task", "TaskStateFile", {typed_like(key, "file"): file})
        self._add_recorder(*pop(sections, "records"))
        key, first = pop(sections, "task state")
        if isinstance(key, Text):
            for name in self._having(TASK_STATE.name):
                self.processors[name]["options"][key] = first

    def states(self) -> list[dict[str, list[str]]]:
        """One task state; and each of the others under its bare name, or else with its rule's."""
        shared = [{"task state": [f"{name}.task state" for name in self._having("task state")]}]
        own = [
            (name, state.name)
            for name in ("decoder", *self._rules)
            for state in find_class(self.processors[name]["class"]).states
            if state.permission == "write" and state.name != "task state"
        ]
        uses = Counter([*(state for _, state in own), *map(fold, self.processors), "enabled"])
        for name, state in own:
            alias = state if name == "decoder" or uses[state] == 1 else f"{name} {state}"
            shared.append({alias: [f"{name}.{state}"]})
        return shared

    def _having(self, state: str) -> list[str]:
        kinds = {name: find_class(entry["class"]) for name, entry in self.processors.items()}
        return [name for name, kind in kinds.items() if any(s.name == state for s in kind.states)]

    def _add(self, key: Any, name: str, kind: str, options: Any) -> None:
        options = dict(as_map(options, name))
        if fold(name) in map(fold, self.processors):
            raise mistake(key, f"the name {name} is taken; choose another")
        if isinstance(state := pop(options, "task state")[0], Text):
            raise mistake(state, "there is one task state; give it outside the sections")
        advanced = pop(options, "advanced")[1]
        entry = {"class": kind, "options": options} | ({"advanced": advanced} if advanced else {})
        self.processors[typed_like(key, name)] = entry

    def _add_decoding(self, sections: dict[Any, Any]) -> None:
        key, source = section_of(sections, "source")
        decoder_key, decoder = section_of(sections, "decoder")
        with blaming(key, "source"):
            if (kind := _class_of(source, None, SOURCES)) == SOURCES["lynx"]:
                decoder["groups"] = self._add_lynx(key, source)
            else:
                self._add(key, "source", kind, source)
                self._feeds["lfp"] = "source.lfp"
                self.links += ["source.tracking = position.tracking"]
                self.links += [f"source.{port} = decoder.{port}" for port in ("clock", "spikes")]
        track_key, track = pop(sections, "track")
        position = section_of(sections, "position")[1] | {track_key: track}
        self._add(track_key, "position", "TrackPosition", position)
        key = decoder_key if isinstance(decoder_key, Text) else key
        self._add(key, "decoder", "ClusterlessDecoder", decoder)
        self.links.append("position.position = decoder.position")

    def _add_lynx(self, key: Any, source: dict[Any, Any]) -> list[str]:
        """A filter and a detector for each group. Returns their ids."""
        groups = table(GROUP_ID, anything)(pop(source, "groups")[1])
        if not 0 < len(groups) <= MAX_GROUPS:
            raise SpikematchError(
                "give 'groups', each with its channels, like {1: [0-3], 2: [4-7]}"
            )
        band, lfp = pop(source, "filter")[1] or SPIKE_FILTER, pop(source, "lfp")[1]
        (spikes_key, spikes), (camera_key, camera) = (
            section_of(source, name) for name in ("spikes", "camera")
        )
        ports = {f"group{name}": channels for name, channels in groups.items()}
        ports |= {"lfp": lfp} if lfp else {}
        self._add(key, "source", "NlxReader", source | {typed_like(key, "channelmap"): ports})
        self._add(camera_key if camera else key, "camera", "PositionSource", camera)
        rate_hz = number("Hz", 100, 100_000)(pop(source, "sample rate")[1] or "32000")
        slower = {"downsample factor": str(max(1, int(rate_hz / LFP_HZ))), "buffer size": "1"}
        self._add(key, "clock", "Rebuffer", slower)
        self.links += [f"source.{next(iter(ports))} = {to}" for to in ("decoder.clock", "clock")]
        self.links += ["clock = camera.clock", "camera.tracking = position.tracking"]
        for name in groups:
            self._add(key, f"filter{name}", "MultiChannelFilter", {"filter": band})
            self._add(spikes_key if spikes else key, f"spikes{name}", "SpikeDetector", spikes)
            self.links += [f"source.group{name} = filter{name}", f"filter{name} = spikes{name}"]
            self.links += [f"spikes{name}.spikes = decoder.spikes"]
        if lfp:
            self._add(key, "lowpass", "MultiChannelFilter", {"filter": LFP_FILTER})
            self._add(key, "lfp", "Rebuffer", slower)
            self.links += ["source.lfp = lowpass", "lowpass = lfp"]
            self._feeds["lfp"] = "lfp.data.0"
        return [str(name) for name in groups]

    def _add_named(self, name: Any, typed: Any, kinds: Mapping[str, str]) -> dict[str, Any]:
        if expand(name) != [name]:
            raise SpikematchError("name it with words, and any number joined on, like reward2")
        options = dict(as_map(typed, name))
        self._add(name, name, _class_of(options, name, kinds), options)
        return self.processors[name]

    def _add_rule(self, name: Any, typed: Any) -> None:
        with blaming(name, name):
            entry = self._add_named(name, typed, RULES)
            if "event" not in map(fold, entry["options"]):
                entry["options"]["event"] = name
            for port in find_class(entry["class"]).inputs:
                if port.name not in self._feeds:
                    raise SpikematchError("it needs LFP; give the source's 'lfp' its channels")
                self.links.append(f"{self._feeds[port.name]} = {name}.{port.name}")
        self._rules.append(name)

    def _add_output(self, name: Any, typed: Any) -> None:
        with blaming(name, name):
            entry = self._add_named(name, typed, OUTPUTS)
            if not self._rules:
                raise SpikematchError("nothing can trigger it; give the section 'events'")
        if (entry["class"], self.processors["source"]["class"]) == (
            OUTPUTS["statescript"],
            SOURCES["trodes"],
        ):
            _inherit(
                entry["options"], self.processors["source"]["options"], ("address", "workspace")
            )
        self.links += [f"{rule}.events = {name}.events" for rule in self._rules]

    def _add_recorder(self, key: Any, typed: Any) -> None:
        with blaming(key, "records"):
            if typed is not None and not flag(typed):
                return
        self._add(key, "recorder", "DecoderRecorder", {})
        self.links += [f"decoder.{p} = recorder.{p}" for p in ("decoded", "scored", "occupancy")]
        self.links += ["position.position = recorder.position"]
        self.links += [
            f"{rule}.{port.name} = recorder.{'events' if port.type == EVENT else 'details'}"
            for rule in self._rules
            for port in find_class(self.processors[rule]["class"]).outputs
        ]


def _class_of(options: dict[Any, Any], name: str | None, kinds: Mapping[str, str]) -> str:
    """By its `type`, which is removed; or else by its name."""
    key, kind = pop(options, "type")
    if kind is None and fold(name or "") not in kinds:
        raise SpikematchError(f"give it a 'type': {', '.join(kinds)}")
    with blaming(key):
        return kinds[find(text(kind or name), kinds, "there is no type")]


def _inherit(options: dict[Any, Any], others: dict[Any, Any], names: Collection[str]) -> None:
    if not any(fold(key) in names for key in options):
        options |= {key: value for key, value in others.items() if fold(key) in names}
