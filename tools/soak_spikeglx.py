#!/usr/bin/env python3
"""Run `spikematch run` armed for a long time on the simulated SpikeGLX, and time its pulses.

It fails on a lost sample, on memory that grows in the run or its adapter, on a pulse that is not
accounted for, and on a median over 300 µs from the server's sending a block to the pulse's arrival.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from spikematch.bench.material import Material
from spikematch.bench.spread import Spread
from spikematch.config.quantities import parse_duration
from spikematch.engine.events import Notice
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts
from spikematch.rig import PulseListener, Scene
from spikematch.rig.imec import ImecProbe
from spikematch.rig.spikeglx import SpikeGlx
from spikematch.runs.history import History
from spikematch.units import save_units

RATE_HZ, WARM_UP_S = 30_000, 5
MAX_GROWTH_KB, MAX_MEDIAN_US = 1024, 300
MAX_UNMATCHED_SAMPLES = RATE_HZ // 10
"""Those on their way when the run ends."""


def observe(run: int) -> list[list[float]]:
    """Resident kB and processor seconds, of the run and of its adapter."""
    [adapter] = Path(f"/proc/{run}/task/{run}/children").read_text().split()
    stats = (Path(f"/proc/{pid}/stat").read_text() for pid in (run, adapter))
    return [
        [
            int(fields[21]) * os.sysconf("SC_PAGESIZE") / 1024,
            (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"),
        ]
        for fields in (stat.rpartition(")")[2].split() for stat in stats)
    ]


def soak(folder: Path, channels: int, seconds: int, more: list[str]) -> dict[str, Any]:
    material = Material(Scene.random(neurons=3).electrodes[0], RATE_HZ, 2_000_000, 1)
    save_units(units := material.copies(channels // 4), folder / "units.yaml")
    microvolts = packet_counts(material.tiled(channels)[0]) * RAW_MICROVOLTS
    probe, out = ImecProbe(channels), folder / "run"
    with SpikeGlx(probe, keep_send_times=True) as server, PulseListener() as listener:
        server.start_run(loop=probe.digitise(microvolts - microvolts.mean(axis=0)))
        command = [sys.executable, "-m", "spikematch", "run", "--amplifier", server.amplifier]
        command += ["--templates", str(folder / "units.yaml"), "--out", str(out), "--arm"]
        command += ["--ttl", listener.output, "--min-interval", "10ms", "--json"]
        command += ["--duration", f"{seconds + 100}s", *more]
        environment = os.environ | {"SPIKEMATCH_HOME": str(folder)}
        with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as run:
            try:
                while not server.wait_for_subscriber(0.1):
                    if run.poll() is not None:
                        sys.exit("the run did not start")
                time.sleep(WARM_UP_S)
                seen = [observe(run.pid)]
                for _ in range(seconds - WARM_UP_S):
                    time.sleep(1)
                    seen.append(observe(run.pid))
            finally:
                run.send_signal(signal.SIGINT)
            summary = json.loads(run.communicate()[0])
    deciding = [round(pulse.timestamp_us * RATE_HZ / 1e6) for pulse in listener.pulses]
    waits_ns = [pulse.received_ns for pulse in listener.pulses] - server.sent_at_ns(deciding)
    sizes_kb, busy_s = np.moveaxis(seen, 2, 0)
    figures = {
        "resident_kb": sizes_kb[0],
        "growth_kb": sizes_kb.max(axis=0) - sizes_kb[0],
        "share_of_a_core": ((busy_s[-1] - busy_s[0]) / (len(seen) - 1)).round(3),
    }
    return {
        "units": len(units.names),
        **{
            name: dict(zip(("run", "adapter"), each.tolist(), strict=True))
            for name, each in figures.items()
        },
        "sent": server.samples_sent,
        "blocks": server.messages_sent,
        **{key: summary[key] for key in ("packets", "lost", "events_lost", "fault", "granted")},
        "gaps": [each.detail for each in History(out).table(Notice) if each.kind == "gap"],
        **{key: summary[key] for key in ("matches", "pulses", "refusals_by_reason")},
        "pulses_received": len(listener.pulses),
        "arrival_to_output_us": summary["latency_us"],
        "sending_to_pulse_us": asdict(Spread.of(waits_ns / 1000)) if deciding else None,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other options go to the run.")
    parser.add_argument("--duration", type=parse_duration, default="10min", help="10s or more")
    parser.add_argument("--channels", type=int, default=384, choices=range(32, 513, 32))
    options, more = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        found = soak(Path(scratch), options.channels, max(options.duration // 10**6, 10), more)
    outside = found["sending_to_pulse_us"]
    checks = {
        "samples were lost": found["lost"] or found["gaps"],
        "samples are unaccounted for": abs(found["sent"] - found["packets"])
        > MAX_UNMATCHED_SAMPLES,
        "memory grew": max(found["growth_kb"].values()) > MAX_GROWTH_KB,
        "pulses are unaccounted for": found["pulses"] != found["pulses_received"],
        "the guard latched a fault": found["fault"],
        "the pulses were slow, or none came": not outside or outside["median"] > MAX_MEDIAN_US,
    }
    print(json.dumps(found, indent=1))
    sys.exit("; ".join(failure for failure, happened in checks.items() if happened) or 0)
