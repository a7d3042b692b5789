"""The experiments that need no network. Each returns what `--json` prints."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from spikematch import runs
from spikematch.bench.material import Material, counts_of
from spikematch.engine import compile_plan
from spikematch.engine.baselines import Thesis
from spikematch.engine.scan import scan
from spikematch.neuralynx import RawWriter, packet_counts
from spikematch.rig import score
from spikematch.units import Band, EnvelopeSite, Unit, UnitSet
from spikematch.units.unit import BAND_SAMPLES

Result = dict[str, Any]
Value = TypeVar("Value")

THRESHOLDS = range(52, 65)
SIMILAR_SIZE, BUSY_HZ = 0.6, 40
EARLIEST_US, LATEST_US = 300, 100  # a match, against the end of its band
KERNEL_CHANNELS = KERNEL_TEMPLATES = 32
REPEATS = 3


def threshold(material: Material, cpu: int) -> Result:
    """Figure 12. The template's neuron, and one of the same shape that is smaller."""
    wanted = replace(material.neurons[0], cell=1, firing_hz=BUSY_HZ)
    similar = replace(wanted, cell=2, shape=lambda us: SIMILAR_SIZE * wanted.shape(us))
    electrode = replace(material.electrode, neurons=(wanted, similar))
    recording, site = material.recording([electrode], flat=True), material.envelope(wanted)
    counts, truth, rows = counts_of(recording), recording.truth(), []
    end_us = round((BAND_SAMPLES - 1 - site.peak_sample) * 1e6 / material.rate_hz)
    for bounds in THRESHOLDS:
        plan = compile_plan(UnitSet(material.rate_hz, (replace(site, threshold=bounds),)))
        found, seconds = _fastest(partial(scan, plan, counts))
        times_us = recording.start_us + found["sample"] * 1e6 / material.rate_hz
        matches = dict.fromkeys(map(electrode.unit_name, electrode.neurons), times_us)
        scores = score(truth, matches, (end_us - EARLIEST_US, end_us + LATEST_US))
        own, other = (scores[electrode.unit_name(neuron)] for neuron in electrode.neurons)
        rows.append(
            {
                "threshold": bounds,
                "sensitivity": round(own.recall, 3),
                "specificity": round(1 - other.recall, 3),
                "ns_a_sample": round(seconds * 1e9 / len(counts), 1),
            }
        )
    return {"spikes": [own.spikes, other.spikes], "rows": rows}


def kernel(material: Material, cpu: int) -> Result:
    """The thesis's largest case. Ours includes its filters and its watch for artefacts."""
    template = material.envelope(material.neurons[0])
    source = counts_of(material.recording(flat=True))[:, template.channels[0]]
    shifts = np.arange(KERNEL_CHANNELS) * (len(source) // KERNEL_CHANNELS)
    counts = np.column_stack([np.roll(source, shift) for shift in shifts])
    sites = [_sized_copies(template, channel) for channel in range(KERNEL_CHANNELS)]
    plan = compile_plan(UnitSet(material.rate_hz, tuple(sites)))
    found, ours_s = _fastest(partial(scan, plan, counts))
    plain_matches, plain_s = _fastest(lambda: Thesis(sites).count_matches(counts))
    return {
        "samples": len(counts),
        "spikematch": {"us_a_sample": round(ours_s * 1e6 / len(counts), 3), "matches": len(found)},
        "thesis": {"us_a_sample": round(plain_s * 1e6 / len(counts), 3), "matches": plain_matches},
        "times_faster": round(plain_s / ours_s, 1),
    }


def replay(material: Material, cpu: int) -> Result:
    """From a file in the page cache to a run folder, with units on one electrode and on all."""
    [packets], rows = material.tiled(32), []
    with tempfile.TemporaryDirectory() as folder:
        raw = Path(folder, "bench.nrd")
        with RawWriter(raw, packet_counts(packets).shape[1], material.rate_hz) as writer:
            writer.write(packets)

        def once(units: UnitSet) -> Result:
            return runs.replay(raw, units, out=tempfile.mkdtemp(dir=folder))

        for units in material.copies(1), material.copies(32 // material.wires):
            seconds = min(once(units)["seconds"] for _ in range(REPEATS))
            speed = round(material.duration_us / 1e6 / max(seconds, 0.001))
            rows.append({"channels": 32, "units": len(units.names), "times_real_time": speed})
    return {"rows": rows}


def _sized_copies(template: EnvelopeSite, channel: int) -> EnvelopeSite:
    band = template.units[0].template
    middle = (band.low_counts + band.high_counts) / 2
    units = []
    for index, size in enumerate(np.linspace(0.5, 2, KERNEL_TEMPLATES)):
        moved = np.rint((size - 1) * middle).astype(int)
        units.append(
            Unit(f"C{channel}.{index}", Band(band.low_counts + moved, band.high_counts + moved))
        )
    return replace(template, name=f"C{channel}", channels=(channel,), units=tuple(units))


def _fastest(work: Callable[[], Value]) -> tuple[Value, float]:
    best_s = float("inf")
    for _ in range(REPEATS):
        start_s = time.perf_counter()
        value = work()
        best_s = min(best_s, time.perf_counter() - start_s)
    return value, best_s
