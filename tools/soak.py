#!/usr/bin/env python3
"""Run `spikematch run` armed for a long time over loopback, and check that nothing creeps.

It fails on a page fault or an allocation on the real-time thread, on memory that grows, and on a
packet or pulse that is not accounted for.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spikematch.bench.material import Material
from spikematch.bench.trial import spare_cpu
from spikematch.config.quantities import parse_duration
from spikematch.neuralynx import build_packets, packet_counts
from spikematch.neuralynx.packets import RawPackets
from spikematch.rig import Amplifier, PulseListener, Scene
from spikematch.units import save_units

RATE_HZ, BLOCK = 32_000, 1000
WARM_UP_S = 5
MAX_GROWTH_KB = 1024


def looped(packets: RawPackets, samples: int) -> Iterator[RawPackets]:
    counts = packet_counts(packets)
    for first in range(0, samples, BLOCK):
        numbers = first + np.arange(BLOCK)
        yield build_packets(10**6 + numbers * 10**6 // RATE_HZ, counts[numbers % len(counts)])


def observe(pid: int, counts: Path) -> dict[str, int]:
    tasks = Path(f"/proc/{pid}/task").iterdir()
    [thread] = (task for task in tasks if (task / "comm").read_text() == "spikematch-rt\n")
    fields = (thread / "stat").read_text().rpartition(")")[2].split()
    on_it, elsewhere = np.fromfile(counts, np.uint64).tolist()
    return {
        "page_faults": int(fields[7]) + int(fields[9]),
        "allocations": on_it,
        "allocations_elsewhere": elsewhere,
        "resident_kb": int(fields[21]) * os.sysconf("SC_PAGESIZE") // 1024,
    }


def soak(folder: Path, channels: int, duration_us: int) -> dict[str, object]:
    material = Material(Scene.random(neurons=6).electrodes[0], RATE_HZ, 4_000_000, 1)
    [packets], cpu = material.tiled(channels), spare_cpu()
    units, shim, counts, out = (folder / name for name in ("u.yaml", "shim.so", "counts", "run"))
    save_units(material.copies(channels // 4), units)
    source = Path(__file__).with_name("count_allocations.c")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", shim], check=True)
    counts.write_bytes(bytes(16))
    with PulseListener() as listener:
        command = [sys.executable, "-m", "spikematch", "run", "--templates", units, "--out", out]
        command += ["--listen", "127.0.0.1:0", "--ttl", listener.output, "--arm", "--json"]
        command += ["--min-interval", "10ms", "--duration", f"{2 * duration_us + 10**8}us"]
        command += [] if cpu is None else ["--cpu", str(cpu)]
        settings = {"LD_PRELOAD": shim, "SOAK_COUNTS": counts, "SPIKEMATCH_HOME": folder}
        with subprocess.Popen(command, env=os.environ | settings, stdout=subprocess.PIPE) as run:
            try:
                while not (out / "summary.json").exists() and run.poll() is None:
                    time.sleep(0.1)
                address = json.loads((out / "summary.json").read_text())["granted"]["listen"]
                os.sched_setaffinity(0, os.sched_getaffinity(0) - {cpu})  # for the sender
                seen = [observe(run.pid, counts)]
                stream = looped(packets, duration_us * RATE_HZ // 10**6)
                with Amplifier(stream, tuple(address), keep_send_times=False) as amplifier:
                    while amplifier.playing:
                        time.sleep(0.1)
                        seen.append(observe(run.pid, counts))
            finally:
                run.send_signal(signal.SIGINT)
            summary = json.load(run.stdout)
    sizes_kb = [each["resident_kb"] for each in seen[10 * WARM_UP_S :]]
    return {
        **{key: seen[-1][key] - seen[0][key] for key in seen[0] if key != "resident_kb"},
        "resident_kb": sizes_kb[0],
        "growth_kb": max(sizes_kb) - sizes_kb[0],
        "sent": amplifier.packets_sent,
        "pulses_received": len(listener.pulses),
        **{key: summary[key] for key in ("packets", "lost", "invalid", "events_lost", "fault")},
        **{key: summary[key] for key in ("matches", "pulses", "refusals_by_reason", "latency_us")},
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=parse_duration, default="30min", help="10s or more")
    parser.add_argument("--channels", type=int, default=128, choices=range(32, 513, 32))
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        found = soak(Path(scratch), options.channels, max(options.duration, 10**7))
    checks = {
        "the real-time thread took a page fault": found["page_faults"],
        "the real-time thread allocated": found["allocations"],
        "allocations were not being counted": not found["allocations_elsewhere"],
        "memory grew": found["growth_kb"] > MAX_GROWTH_KB,
        "packets are unaccounted for": found["packets"] + found["lost"] != found["sent"],
        "pulses are unaccounted for": found["pulses"] != found["pulses_received"],
        "the guard latched a fault": found["fault"],
    }
    print(json.dumps(found, indent=1))
    sys.exit("; ".join(failure for failure, happened in checks.items() if happened) or 0)
