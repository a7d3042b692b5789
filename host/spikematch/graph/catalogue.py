"""The classes that a graph can name: ours, and those that other packages register."""

import functools
import importlib
from importlib.metadata import entry_points

from spikematch.config.text import suggest
from spikematch.errors import SpikematchError
from spikematch.graph.processor import Processor

ENTRY_POINT_GROUP = "spikematch.processors"
MODULES = {
    "amplifiers": ("NlxReader", "NlxPureReader", "NlxParser", "NrdReader"),
    "open_ephys": ("OpenEphysZMQ", "OpenEphysZMQInterface"),
    "streamers": ("MultichannelDataFileStreamer", "SpikeStreamer"),
    "channels": ("MultiChannelFilter", "Rebuffer", "Distributor"),
    "statistics": ("RunningStats", "RippleDetector", "BurstDetector"),
    "crossings": ("LevelCrossingDetector", "SpikeDetector", "MUAEstimator"),
    "matcher": ("SpikeMatcher",),
    "events": ("EventSource", "EventConverter", "Event2State", "EventSync"),
    "timing": ("EventFilter", "EventGate", "EventDelayed"),
    "outputs": ("DigitalOutput", "SerialOutput", "Guard"),
    "sinks": ("EventLogger", "DummySink"),
    "serializers": ("FileSerializer", "ZMQSerializer"),
}
DECODER_MODULES = {
    "feeding": ("PythonSource",),
    "trodes": ("TrodesSource",),
    "statescript": ("StateScriptOutput",),
    "tracker": ("PositionSource",),
    "files": ("SessionFile", "TaskStateFile"),
    "recording": ("DecoderRecorder",),
    "position": ("TrackPosition",),
    "decoding": ("ClusterlessDecoder",),
    "rules": ("RemoteRepresentation", "HeadDirection"),
    "ripples": ("EnvelopeRippleDetector",),
    "user_rule": ("DecoderRule",),
}
BUILT_IN = {
    name: f"spikematch.{package}.processors.{module}"
    for package, modules in (("graph", MODULES), ("decoder", DECODER_MODULES))
    for module, names in modules.items()
    for name in names
}
LEGACY_NAMES = {"EventSink": "EventLogger", "Dispatcher": "Distributor"}
WITHOUT = {
    "OpenEphysReader": "the acquisition board's USB reader is not here; run the Open Ephys GUI "
    "with its Falcon Output or ZMQ Interface plugin, and use the ZeroMQ source OpenEphysZMQ or "
    "OpenEphysZMQInterface",
}


def class_names() -> list[str]:
    return [*BUILT_IN, *sorted(entry_points(group=ENTRY_POINT_GROUP).names - BUILT_IN.keys())]


@functools.cache
def find_class(name: str) -> type[Processor]:
    name = LEGACY_NAMES.get(name, name)
    if name in WITHOUT:
        raise SpikematchError(f"{name}: {WITHOUT[name]}")
    if name in BUILT_IN:
        module = importlib.import_module(BUILT_IN[name])
        found: type[Processor] = getattr(module, name)
        return found
    for point in entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            found = point.load()
        except Exception as error:
            raise SpikematchError(f"{point.value} cannot be loaded: {error!r}") from error
        if not (isinstance(found, type) and issubclass(found, Processor)):
            raise SpikematchError(f"{point.value} is not a subclass of spikematch.graph.Processor")
        return found
    raise SpikematchError(f"there is no class {name[:100]!r}; {suggest(name, class_names())}")
