"""Neuralynx files and packets."""

from spikematch.neuralynx.continuous import ContinuousFile
from spikematch.neuralynx.events import EventFile, read_events
from spikematch.neuralynx.header import Filters, Header
from spikematch.neuralynx.packets import (
    RAW_MICROVOLTS,
    build_packets,
    packet_counts,
    packet_timestamps,
    packet_ttl,
    to_old_byte_order,
)
from spikematch.neuralynx.raw import RawFile, RawWriter, is_raw
from spikematch.neuralynx.records import kind_of
from spikematch.neuralynx.scan import Damage
from spikematch.neuralynx.spikes import SpikeFile, read_spikes, write_spikes

__all__ = [
    "RAW_MICROVOLTS",
    "ContinuousFile",
    "Damage",
    "EventFile",
    "Filters",
    "Header",
    "RawFile",
    "RawWriter",
    "SpikeFile",
    "build_packets",
    "is_raw",
    "kind_of",
    "packet_counts",
    "packet_timestamps",
    "packet_ttl",
    "read_events",
    "read_spikes",
    "to_old_byte_order",
    "write_spikes",
]
