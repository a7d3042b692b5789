"""The acquisition programs that the simulator can play, with their blocks and their delays."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from spikematch.config.amplifiers import OPEN_EPHYS, SPIKEGLX
from spikematch.rig.imec import HOLD_US, PACKET_SAMPLES, ImecProbe
from spikematch.rig.spikeglx import AWAITED_SAMPLES, DEFAULT_PORT, SpikeGlx

if TYPE_CHECKING:
    from spikematch.rig.open_ephys import OpenEphys

RATE_HZ = 30_000


@dataclass(frozen=True)
class Program:
    amplifier: str
    """As `--amplifier` names it."""
    port: int
    block_samples: int
    hold_us: int
    """From a block's last sample until it can be read."""
    slower_axons_us: int
    """Added to the demo's axons, so that a trigger can reach them through this program."""
    plugin: str = ""

    @property
    def title(self) -> str:
        return "Open Ephys" if self.plugin else "SpikeGLX"

    @property
    def max_wait_us(self) -> int:
        """Of a sample, for its block to end and to be fetched."""
        return round((self.block_samples + AWAITED_SAMPLES * (not self.plugin)) * 1e6 / RATE_HZ)

    def serve(
        self, address: tuple[str, int], channels: int, rate_hz: float
    ) -> "SpikeGlx | OpenEphys":
        if not self.plugin:
            return SpikeGlx(ImecProbe(channels, rate_hz), address)
        from spikematch.rig.open_ephys import OpenEphys

        return OpenEphys(self.plugin, address)


PROGRAMS = {
    SPIKEGLX: Program(SPIKEGLX, DEFAULT_PORT, PACKET_SAMPLES, HOLD_US, 3000),
    # The published loops: 9.2 ± 1.3 ms through Falcon Output, and 14 ms with the GUI's usual block.
    **{
        name: Program(OPEN_EPHYS, 3335, 128, 7000, 12_000, name)
        for name in ("falcon", "falcon-old")
    },
    **{name: Program(OPEN_EPHYS, 5556, 640, 3000, 12_000, name) for name in ("zmq", "zmq-old")},
}
PROGRAMS[OPEN_EPHYS] = PROGRAMS["falcon"]
