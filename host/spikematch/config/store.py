"""What a run is told about its store. It is here so that a run without one need not load it."""

import socket
from collections.abc import Sequence
from dataclasses import MISSING, dataclass
from pathlib import Path

from spikematch.config.kinds import ADDRESS, COUNT, DURATION, FILE, NAME, Kind, choice, duration
from spikematch.config.options import numbers
from spikematch.config.settings import setting

_CHANNELS = Kind(
    "CHANNELS",
    lambda text: tuple(dict.fromkeys(numbers(text))),
    lambda own: ",".join(map(str, own)),
)
_CLOCK = choice("amplifier", "host")


@dataclass(frozen=True)
class StoreSettings:
    address: tuple[str, int] = setting(MISSING, "store", ADDRESS, "Send the spikes to this store.")
    name: str = setting(socket.gethostname, "store-name", NAME, "Of this system; else the host's.")
    key_file: str | Path | None = setting(None, "store-key", FILE, "The file of its shared key.")
    neurons: int = setting(1024, "store-neurons", COUNT, "Bits to reserve, for all uploads' units.")
    clock: str = setting("amplifier", "store-clock", _CLOCK, "The common clock; host is Unix time.")
    shift_us: int = setting(
        0, "store-shift", duration(0, 2**62), "Add this to the amplifier's timestamps."
    )
    """To join boxes that have seen its clock restart."""
    lfp: Sequence[int] = setting((), "store-lfp", _CHANNELS, "LFP to send, like 0,4,8-11.")
    waveforms_us: int = setting(
        10_000_000, "store-waveforms", DURATION, "Between a unit's snapshots; 0 for none."
    )
    queries_file: str | Path | None = setting(
        None, "store-queries", FILE, "Pulse for the hits of these queries."
    )
    max_lateness_us: int = setting(
        10_000, "store-max-lateness", duration(1, 1_000_000), "A later hit is dropped."
    )
    """From the end of a hit's last bin to its pulse."""
