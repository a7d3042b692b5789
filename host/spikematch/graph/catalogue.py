"""The classes that a graph can name: ours, and those that other packages register."""

import functools
import importlib
from importlib.metadata import distribution, entry_points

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
BUILT_IN = {name: module for module, names in MODULES.items() for name in names}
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
        module = importlib.import_module(f"spikematch.graph.processors.{BUILT_IN[name]}")
        found: type[Processor] = getattr(module, name)
        return found
    # The decoder's are registered like any package's, and no other may replace them.
    ours = distribution("spikematch").entry_points.select(group=ENTRY_POINT_GROUP, name=name)
    for point in ours or entry_points(group=ENTRY_POINT_GROUP, name=name):
        try:
            found = point.load()
        except Exception as error:
            raise SpikematchError(f"{point.value} cannot be loaded: {error!r}") from error
        if not (isinstance(found, type) and issubclass(found, Processor)):
            raise SpikematchError(f"{point.value} is not a subclass of spikematch.graph.Processor")
        return found
    raise SpikematchError(f"there is no class {name[:100]!r}; {suggest(name, class_names())}")
