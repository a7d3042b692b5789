"""What a box is told about its store."""

import socket
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from spikematch.config.quantities import format_address, format_duration
from spikematch.errors import SpikematchError
from spikematch.neuralynx.packets import MAX_CHANNELS
from spikematch.store.bits import words_for
from spikematch.store.protocol import Address
from spikematch.store.roster import System

CLOCKS = "amplifier", "host"
MAX_LATENESS_US, MIN_SNAPSHOT_US = 1_000_000, 100_000


@dataclass(frozen=True)
class StoreOptions:
    address: Address
    name: str = field(default_factory=socket.gethostname)
    """Of this system, in the store."""
    key_file: str | Path | None = None
    neurons: int = 1024
    """Bits to reserve, for the units of every upload together."""
    clock: str = "amplifier"
    """Or `host`: Unix time, for boxes on different amplifiers."""
    shift_us: int = 0
    """Added to the amplifier's timestamps, to join boxes that have seen its clock restart."""
    lfp: Sequence[int] = ()
    """Channels."""
    waveforms_us: int = 10_000_000
    """Between snapshots of a unit. 0 sends none."""
    queries_file: str | Path | None = None
    max_lateness_us: int = 10_000
    """From the end of a hit's last bin to its pulse."""

    def __post_init__(self) -> None:
        System(self.name, words_for(self.neurons), len(self.lfp))  # it checks itself
        if self.clock not in CLOCKS:
            raise SpikematchError(f"{self.clock!r} is not a clock; use amplifier or host")
        if self.shift_us < 0 or (self.shift_us and self.clock == "host"):
            raise SpikematchError("a shift counts from 0 up, and goes with the amplifier's clock")
        if not all(0 <= channel < MAX_CHANNELS for channel in self.lfp):
            raise SpikematchError(f"give LFP channels from 0 to {MAX_CHANNELS - 1}")
        if self.waveforms_us and self.waveforms_us < MIN_SNAPSHOT_US:
            raise SpikematchError("give at least 100ms between waveforms, or 0 for none")
        if not 0 < self.max_lateness_us <= MAX_LATENESS_US:
            raise SpikematchError("give a hit from 1us to 1s to be late by")

    def for_settings(self) -> dict[str, Any]:
        """As a settings file has them. The key stays in its own file."""
        options = {
            "store": format_address(self.address),
            "store-name": self.name,
            "store-key": self.key_file and str(Path(self.key_file).absolute()),
            "store-neurons": self.neurons,
            "store-clock": self.clock,
            "store-shift": format_duration(self.shift_us),
            "store-lfp": ",".join(map(str, self.lfp)),
            "store-waveforms": format_duration(self.waveforms_us),
            "store-queries": self.queries_file and str(Path(self.queries_file).absolute()),
            "store-max-lateness": format_duration(self.max_lateness_us),
        }
        return {key: value for key, value in options.items() if value}
