"""Neuralynx files and packets."""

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
from spikematch.neuralynx.scan import Damage
from spikematch.neuralynx.spikes import SpikeFile, read_spikes, write_spikes

__all__ = [
    "RAW_MICROVOLTS",
    "Damage",
    "Filters",
    "Header",
    "RawFile",
    "RawWriter",
    "SpikeFile",
    "build_packets",
    "is_raw",
    "packet_counts",
    "packet_timestamps",
    "packet_ttl",
    "read_spikes",
    "to_old_byte_order",
    "write_spikes",
]
