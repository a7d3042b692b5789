"""The experiments that run in real time, over loopback. Each returns what `--json` prints."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from itertools import permutations
from typing import Any

import numpy as np

from spikematch.bench.material import Material
from spikematch.bench.spread import Spread
from spikematch.bench.trial import Trial, Truth, try_baseline, try_engine
from spikematch.neuralynx import RAW_MICROVOLTS, packet_counts, packet_timestamps
from spikematch.neuralynx.packets import RawPackets
from spikematch.units import UnitSet

Result = dict[str, Any]

SCHEDULERS = "fifo", "rr", "default"
BUSY_PROGRAMS = 0, 1, 2, 4
DEADLINE_US = 2000  # the shortest conduction time that the thesis plans for
SIZES = (32, 32), (128, 32), (128, 128), (256, 256), (512, 32), (512, 128), (512, 512)
"""Channels in the stream, and channels that carry units."""
EXAMPLE_US = -500, 1500
BUSY = (
    "import time\nend = time.monotonic() + {}\nprint(flush=True)\nwhile time.monotonic() < end: 0"
)


def latency(material: Material, cpu: int) -> Result:
    """Figures 7 and 8. The thesis's algorithm gets the same spikes on a flat baseline."""
    recording = material.recording()
    blocks, truth = list(recording.blocks()), recording.truth()
    envelopes = [material.envelope(neuron) for neuron in material.neurons]
    floor = try_baseline(blocks, cpu)
    ours = try_engine(material.units, blocks, cpu)
    thesis = try_baseline(list(material.recording(flat=True).blocks()), cpu, envelopes)
    result: Result = {"floor": asdict(Spread.of(floor.packet_to_pulse_us))}
    for name, trial in ("spikematch", ours), ("thesis", thesis):
        result[name] = {stage: asdict(spread) for stage, spread in trial.stages(truth).items()}
        result[name]["false_pulses"] = int(np.isnan(trial.waits_us(truth)).sum())
        result[name]["each_us"] = trial.peak_to_pulse_us(truth).round(1).tolist()
    medians = (result[name]["peak_to_pulse"]["median"] for name in ("thesis", "spikematch"))
    return result | {
        "spikes": sum(map(len, truth.values())),
        "times_sooner": _ratio(*medians),
        "granted": ours.summary["granted"],
        "example": _example(material, np.vstack(blocks), truth),
    }


def schedulers(material: Material, cpu: int) -> Result:
    """Figure 9."""
    blocks, rows = material.tiled(32), []
    units = material.copies(32 // material.wires)
    for programs in BUSY_PROGRAMS:
        for scheduler in SCHEDULERS:
            with _busy(programs, cpu, material.duration_us / 1e6 + 30):
                trial = try_engine(units, blocks, cpu, scheduler=scheduler)
            rows.append(
                {
                    "scheduler": scheduler,
                    "granted": trial.summary["granted"]["scheduler"] == scheduler,
                    "busy_programs": programs,
                    "packet_to_pulse": asdict(Spread.of(trial.packet_to_pulse_us)),
                    "over_deadline": int(np.sum(trial.packet_to_pulse_us > DEADLINE_US)),
                    "lost": trial.summary["lost"],
                }
            )
    return {"deadline_us": DEADLINE_US, "rows": rows}


def channels(material: Material, cpu: int) -> Result:
    """Figure 10. The same waveforms come on two electrodes, and one has the templates."""
    pair = [
        replace(material.electrode, name=name, channels=site.channels)
        for name, site in zip("AB", material.copies(2).sites, strict=True)
    ]
    recording, rows = material.recording(pair), []
    blocks, truth = list(recording.blocks()), recording.truth()
    peaks_us = {
        each.name: np.concatenate([[], *(truth[u] for u in truth if u.startswith(each.name))])
        for each in pair
    }
    for (chosen, other), site in zip(permutations(peaks_us), material.copies(2).sites, strict=True):
        trial = try_engine(UnitSet(material.rate_hz, (site,)), blocks, cpu)
        own, foreign = (_answers(trial, peaks_us[name]) for name in (chosen, other))
        pulses = {chosen: int(own.sum()), other: int((foreign & ~own).sum())}
        rows.append(
            {"templates_on": chosen, "pulses": pulses, "neither": int((~own & ~foreign).sum())}
        )
    return {"spikes": {name: len(each) for name, each in peaks_us.items()}, "rows": rows}


def scaling(material: Material, cpu: int) -> Result:
    rows = []
    for count, used in SIZES:
        [packets], units = material.tiled(count), material.copies(used // material.wires)
        size = {"channels": count, "units": len(units.names)}
        rows.append(size | beside_the_floor(packets, cpu, try_engine, units))
    return {"rows": rows}


def beside_the_floor(
    packets: RawPackets, cpu: int, attempt: Callable[..., Trial], subject: object
) -> Result:
    """The floor is measured before and after, and the two are pooled."""
    first, second = np.array_split(packets, 2)
    before = try_baseline([first], cpu).packet_to_pulse_us
    trial = attempt(subject, [packets], cpu)
    floor = Spread.of(np.append(before, try_baseline([second], cpu).packet_to_pulse_us))
    ours = Spread.of(trial.packet_to_pulse_us)
    return {
        "packet_to_pulse": asdict(ours),
        "processing": asdict(Spread.of(trial.processing_us)),
        "floor": asdict(floor),
        "median_ratio": _ratio(ours.median, floor.median),
        "p90_ratio": _ratio(ours.p90, floor.p90),
        "lost": trial.summary["lost"],
    }


def _ratio(one: float | None, other: float | None) -> float | None:
    return round(one / other, 2) if one and other else None


def _answers(trial: Trial, peaks_us: Any) -> Any:
    """Which pulses follow one of these peaks."""
    return ~np.isnan(trial.waits_us(dict.fromkeys(trial.units, peaks_us)))


def _example(material: Material, packets: RawPackets, truth: Truth) -> Result | None:
    """One spike as the stream carries it, to draw the pulses beside."""
    for neuron in material.neurons:
        for peak_us in truth.get(material.electrode.unit_name(neuron), ()):
            lags_us = packet_timestamps(packets) - peak_us
            near = (lags_us >= EXAMPLE_US[0]) & (lags_us <= EXAMPLE_US[1])
            counts = packet_counts(packets)[near, material.envelope(neuron).channels[0]]
            microvolts = (counts - counts[:4].mean()) * RAW_MICROVOLTS
            return {"us": lags_us[near].tolist(), "microvolts": microvolts.round(1).tolist()}
    return None


@contextmanager
def _busy(programs: int, cpu: int, longest_s: float) -> Iterator[None]:
    """Programs that compute on this core, and end by themselves if the bench is killed."""
    with ExitStack() as stack:
        for _ in range(programs):
            command = [sys.executable, "-IS", "-c", BUSY.format(longest_s)]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            os.sched_setaffinity(process.pid, {cpu})
            assert process.stdout
            process.stdout.readline()
        yield
