"""What `bench loopback --demo` does: the same spikes, with and without an added delay."""

import time
from dataclasses import replace
from pathlib import Path
from statistics import median

from spikematch.bench.loopback import Loopback
from spikematch.config.quantities import format_address
from spikematch.errors import SpikematchError
from spikematch.neuralynx.packets import RawPackets, packet_timestamps
from spikematch.rig.closed_loop import ClosedLoop, WiredAnimal, demo_scene
from spikematch.rig.recording import START_US
from spikematch.runs import Run, Settings
from spikematch.units import UnitSet

SEED, TIMEOUT_S, NAP_S = 1, 60, 20e-6
DEMO_OPTIONS = {
    "duration": "2s",
    "min_interval_us": "12ms",
    # The simulated clock waits for the engine, so the host's clock must not judge it.
    "max_lateness": "10s",
    "stream_timeout": f"{TIMEOUT_S}s",
    "host_timeout": f"{TIMEOUT_S}s",
    "listen": "127.0.0.1:0",
    "wait": "block",
    "scheduler": "default",
    "arm": True,
}


def run_wired(units: UnitSet, settings: Settings, added_us: int, out: Path) -> Path:
    """A live run in step with a wired amplifier, for the settings' duration on its clock."""
    animal = WiredAnimal(demo_scene(SEED), added_us, SEED + 1)
    loop = ClosedLoop(animal, ("127.0.0.1", 0))
    live = replace(settings.live, ttl=f"udp:{format_address(loop.ttl_address)}")
    run = Run(units, replace(settings, live=live, duration_us=0), out, arm=True, control=False)
    run.on_limits = lambda limits: None  # its line is simulated
    tapped_us = 0

    def note(packets: RawPackets) -> None:
        nonlocal tapped_us
        tapped_us = int(packet_timestamps(packets[-1]))

    def taken_us() -> int:
        """The tap answers far sooner, but a fabric's is ahead of its matcher."""
        run.step(0)
        return tapped_us if settings.platform == "spp" else run.status().timestamp_us

    def catch_up() -> int:
        sent_us = START_US + animal.now_us - 1.5e6 / animal.scene.rate_hz
        until_s = time.monotonic() + TIMEOUT_S
        while (newest_us := taken_us()) < sent_us and loop.packets_sent:
            if time.monotonic() > until_s:
                raise SpikematchError("the engine stopped taking packets; run the demo again")
            time.sleep(NAP_S)
        return newest_us

    run.subscribe(note)
    with run:
        loop.play(run.granted.listen, settings.duration_us, catch_up)
        catch_up()
    return run.folder


def recover_us(baseline: Loopback, delayed: Loopback) -> float:
    """Spike by spike, since the guard may let different ones through in each run."""
    before_us = {(pair.unit, pair.peak_us): pair.edge_us for pair in baseline.pairs}
    shifts_us = [
        pair.edge_us - before_us[pair.unit, pair.peak_us]
        for pair in delayed.pairs
        if (pair.unit, pair.peak_us) in before_us
    ]
    if not shifts_us:
        raise SpikematchError("no spike gave an edge in both runs; lengthen --duration")
    return median(shifts_us)
